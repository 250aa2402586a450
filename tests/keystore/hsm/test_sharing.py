"""Stores in separate processes that share one SoftHSM token."""

import subprocess
import sys

import pytest

from cpod_keystore import disk
from cpod_keystore.protocol.store import StoreError
from tests.support.stocked import KEY, Stocked

PLACE_AND_DESTROY = """
import sys
from pathlib import Path
from cpod_keystore.hsm import HsmChoice
from tests.support.stocked import DEPLOYMENT, Stocked

folder, module, label, pin = sys.argv[1:]
print(flush=True)
sys.stdin.readline()
one = Stocked(Path(folder), hsm=HsmChoice(Path(module), label), passphrase=pin)
for number in range(8):
    manifest = one.put(one.next_generation(f"{number:064x}"))
    order = one.order.model_copy(update={"reason": "rotation", "manifests": (manifest.digest(),)})
    one.store.destroy(manifest.to_dict(), order.signed(DEPLOYMENT).to_dict())
"""


def test_two_processes_place_and_destroy_at_once(hsm, tmp_path, pytestconfig):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    stores = [
        subprocess.Popen(
            [sys.executable, "-c", PLACE_AND_DESTROY, tmp_path / name, hsm.module, hsm.label, hsm.pin],
            cwd=pytestconfig.rootpath,
            **pipes,
        )
        for name in ("one", "two")
    ]
    for store in stores:
        store.stdout.readline()
    for store in stores:
        store.stdin.write(b"\n")
        store.stdin.flush()
    assert [store.communicate(timeout=120)[1].decode()[-300:] for store in stores] == ["", ""]
    assert hsm.keys() == [KEY, KEY]


def test_a_failed_placement_leaves_no_key_in_the_token(hsm, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("the disk is full")

    one = Stocked(tmp_path / "one", **hsm.options)
    monkeypatch.setattr(disk, "write_secret", fail)
    with pytest.raises(StoreError, match="full"):
        one.put(one.next_generation())
    assert hsm.keys() == [KEY]
