"""Bugs to plant in the processes under test, to show that the harness catches them."""

from collections.abc import Callable
from typing import NamedTuple

from cpod.admin.backup import for_erasure
from cpod.admin.offsite import kits
from cpod.admin.rotation import retire
from cpod.crypto.keyring import Keyring
from cpod.crypto.tree import LEAVES, KeyTree
from cpod.errors import Unavailable
from cpod.proxy.protect.pipeline import ProtectionResult
from cpod.proxy.request import exchange
from cpod.runtime.data_keys import DataKeyCache
from tests.support.forked import _become_cpod


def _erase_the_neighbour_too():
    punctured = KeyTree.punctured

    def off_by_one(tree, slots):
        return punctured(tree, {(slot + more) % LEAVES for slot in slots for more in (0, 1)})

    KeyTree.punctured = off_by_one


def _fail_open():
    protect = exchange.protect

    async def or_forward_as_it_came(*arguments, **options):
        try:
            return await protect(*arguments, **options)
        except Unavailable:
            return ProtectionResult()

    exchange.protect = or_forward_as_it_came


def _skip_the_puncture():
    Keyring.puncture = lambda *_: None


def _keep_the_old_kek():
    retire.destroy_generations = lambda *_: []


def _keep_erased_keys_in_memory():
    DataKeyCache.clear_after_erasure = lambda cache, epoch: setattr(cache, "_erasure_epoch", epoch)


def _send_kits_only_with_backups():
    kits.require_sent = lambda *_: None
    for_erasure.SMALL_CATALOG_ROWS = 0  # As with a large catalog, an erasure makes no backup.


class Bug(NamedTuple):
    plant: Callable[[], None]
    verdict: str


BUGS = {
    "off-by-one": Bug(_erase_the_neighbour_too, "lost"),
    "fail-open": Bug(_fail_open, "leaked"),
    "no-puncture": Bug(_skip_the_puncture, "resurrected"),
    "kept-key": Bug(_keep_the_old_kek, "resurrected"),
    "stale-cache": Bug(_keep_erased_keys_in_memory, "resurrected"),
    "unsent-kit": Bug(_send_kits_only_with_backups, "lost"),  # Only embedded stores depend on the kit.
}


def become_cpod(bug, *state):
    if bug:
        BUGS[bug].plant()
    _become_cpod(*state)
