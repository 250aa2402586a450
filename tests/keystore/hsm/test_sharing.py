"""Stores in separate processes that share one SoftHSM token."""

import subprocess
import sys
from collections import Counter
from contextlib import ExitStack

import pytest

from cpod_keystore import disk
from cpod_keystore.protocol.store import StoreError
from tests.support.stocked import KEY, Stocked

# Places a fragment for each line that it reads, and prints how that went.
PLACE = """
import sys
from pathlib import Path
from cpod_keystore.hsm import HsmChoice
from cpod_keystore.protocol.store import StoreError
from tests.support.stocked import Stocked

folder, module, label, pin = sys.argv[1:]
one = Stocked(Path(folder), hsm=HsmChoice(Path(module), label), passphrase=pin)
print("ready", flush=True)
for line in sys.stdin:
    try:
        one.put(one.next_generation(line.strip()))
        print(one.holding(line.strip()), flush=True)
    except StoreError as error:
        print(error, flush=True)
"""


def test_two_processes_place_fragments_at_the_same_moment(hsm, tmp_path, pytestconfig):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    key_ids, stores, answers = [f"{number:064x}" for number in range(16)], [], []
    with ExitStack() as cleanup:
        for name in ("one", "two"):
            command = [sys.executable, "-c", PLACE, tmp_path / name, hsm.module, hsm.label, hsm.pin]
            stores.append(
                cleanup.enter_context(subprocess.Popen(command, cwd=pytestconfig.rootpath, **options))
            )
            assert stores[-1].stdout.readline() == "ready\n"
        for key_id in key_ids:
            for store in stores:
                print(key_id, file=store.stdin)
            answers += [store.stdout.readline().strip() for store in stores]
    assert Counter(answers) == {"held": 32}
    assert hsm.keys() == sorted([*key_ids, KEY] * 2)


def test_a_failed_placement_leaves_no_key_in_the_token(hsm, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    one = Stocked(tmp_path / "one", **hsm.options)
    monkeypatch.setattr(disk, "write_secret", fail)
    with pytest.raises(StoreError, match="full"):
        one.put(one.next_generation())
    assert hsm.keys() == [KEY]
