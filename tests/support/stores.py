"""Custodians' stores as processes on loopback.

    with custodians(folder, home) as stores:      # five, each in its own zone, added to the home
        stores[0].kill(); stores[1].stall(); stores[1].resume(); stores[0].start()

Keys made before the `with` stay on the embedded stores, so apply policies inside it.
"""

import json
import os
import signal
import socket
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from cpod.stores.identity import DeploymentIdentity
from cpod_keystore import cli
from cpod_keystore.data_dir import DataDir
from cpod_keystore.folder import FolderStore
from tests.support.forked import Forked, take_over


@contextmanager
def reserved_address():
    """Bound but not listening: a store can take it, and while the store is down nobody else is given it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


class StoreProcess:
    def __init__(self, folder):
        self.folder = folder
        self.premises = DataDir(folder)
        self.id = self.premises.card.store.id
        self.log = folder.with_suffix(".log")
        self.process = None
        self.behave()

    def behave(self, *, skew=0, lying=False):
        """Sets the clock `skew` seconds ahead, or makes the store lie. With no arguments, ends both."""
        draft = self.folder.with_suffix(".draft")
        draft.write_text(json.dumps({"skew": skew, "lying": lying}))
        draft.replace(self.folder.with_suffix(".faults"))

    def launch(self):
        reading, writing = os.pipe()
        self._output = os.fdopen(reading)
        with Path(os.devnull).open() as nothing, os.fdopen(writing, "w") as out, self.log.open("ab") as log:
            self.process = Forked([self.folder], nothing, out, log, become=become_store)

    def await_listening(self):
        assert "listening" in self._output.readline(), self.log.read_text()

    def start(self):
        self.launch()
        self.await_listening()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait(30)
            self._output.close()
            self.process = None

    def restart(self):
        self.kill()
        self.start()

    def stall(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def file(self, key_id, kind="fragment"):
        return self.premises.store_folder / "keys" / f"{key_id}.{kind}"

    def corrupt(self, key_id):
        self.file(key_id).write_bytes(self.file(key_id).read_bytes()[::-1])


@contextmanager
def custodians(folder, home, n=5, zones=None):
    deployment = DeploymentIdentity(home)
    invitation = deployment.invite("proxy")
    with ExitStack() as cleanup:
        stores = []
        for number, zone in enumerate(zones or [f"zone-{number + 1}" for number in range(n)], 1):
            name, address = f"custodian-{number}", cleanup.enter_context(reserved_address())
            DataDir.create(folder / name, invitation, name=name, zone=zone, address=address)
            stores.append(StoreProcess(folder / name))
            cleanup.callback(stores[-1].kill)
            stores[-1].launch()
        for store in stores:
            store.await_listening()
            deployment.add_store(store.premises.card)
        yield stores


class _FallibleStore(FolderStore):
    """A liar hands out a wrong fragment, and claims with a made-up receipt to have destroyed the real one."""

    def __init__(self, folder):
        self.faults = lambda: json.loads(folder.with_suffix(".faults").read_text())
        super().__init__(folder / "store", clock=lambda: time.time() + self.faults()["skew"])

    def acquire(self, key_id, holder, seconds):
        return {"fragment": "00" * 64} if self.faults()["lying"] else super().acquire(key_id, holder, seconds)

    def destroy(self, manifest, order):
        if self.faults()["lying"]:
            return {"type": "cpod/receipt/v1", "key_id": manifest["key_id"], "order": order}
        return super().destroy(manifest, order)

    def retire(self, manifest, order, successor):
        if self.faults()["lying"]:
            return self.destroy(manifest, order)
        return super().retire(manifest, order, successor)


def become_store(arguments, *state):
    take_over("cpod-keystore", arguments, *state)
    folder = Path(arguments[0])
    premises = DataDir(folder)
    cli.run(premises, _FallibleStore(folder), premises.card.address)
