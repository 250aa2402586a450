"""Bugs to plant in the processes under test, to show that the harness catches them."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from cpod.crypto.pages import KeyPage
from cpod.errors import Unavailable
from cpod.proxy.protect.pipeline import ProtectionResult
from cpod.proxy.request import exchange
from cpod.runtime.data_keys import DataKeyCache
from tests.support.forked import _become_cpod


def _erase_the_neighbour_too():
    without = KeyPage.without

    def off_by_one(page, key_refs):
        gone = set(key_refs)
        neighbours = {after for before, after in pairwise(page.key_refs()) if before in gone}
        return without(page, gone | neighbours)

    KeyPage.without = off_by_one


def _fail_open():
    protect = exchange.protect

    async def or_forward_as_it_came(*arguments, **options):
        try:
            return await protect(*arguments, **options)
        except Unavailable:
            return ProtectionResult()

    exchange.protect = or_forward_as_it_came


def _rewrap_erased_keys():
    KeyPage.without = lambda page, _: page


def _keep_erased_keys_in_memory():
    DataKeyCache.clear_after_erasure = lambda keyring, epoch: setattr(keyring, "_erased_epoch", epoch)


class Bug(NamedTuple):
    plant: Callable[[], None]
    verdict: str


BUGS = {
    "off-by-one": Bug(_erase_the_neighbour_too, "lost"),
    "fail-open": Bug(_fail_open, "leaked"),
    "kept-key": Bug(_rewrap_erased_keys, "resurrected"),
    "stale-cache": Bug(_keep_erased_keys_in_memory, "resurrected"),
}


def become_cpod(bug, *state):
    if bug:
        BUGS[bug].plant()
    _become_cpod(*state)
