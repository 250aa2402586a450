import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpod_keystore import disk


def test_a_replaced_file_is_private_and_is_synced_before_its_folder(tmp_path, monkeypatch):
    file, synced = tmp_path / "file", []
    file.write_text("old")
    file.chmod(0o644)
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    disk.write_atomically(file, "new")
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", 0o600)
    assert synced == [file.stat().st_ino, tmp_path.stat().st_ino]
    disk.write_atomically(file, "newer", durable=False)
    assert (file.read_text(), len(synced), list(tmp_path.iterdir())) == ("newer", 2, [file])


def test_an_interrupted_write_leaves_the_old_content_and_nothing_else(tmp_path):
    file = tmp_path / "file"
    file.write_text("old")
    with pytest.raises(KeyboardInterrupt), disk.replacing(file) as new:
        new.write(b"half")
        raise KeyboardInterrupt
    assert (file.read_text(), list(tmp_path.iterdir())) == ("old", [file])


def test_writers_without_a_lock_never_mix_their_content(tmp_path):
    file, texts = tmp_path / "file", [letter * 100_000 for letter in "abcd"]

    def write_and_read(text):
        disk.write_atomically(file, text, durable=False)
        return file.read_text()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, texts * 20)) <= set(texts)
    assert list(tmp_path.iterdir()) == [file]
