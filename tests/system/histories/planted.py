"""Faults to plant in erasure and rotation, which run in this process, for the oracle to catch."""

from unittest import mock

from cpod.admin.erasure import erase
from cpod.crypto.keyring import Keyring
from cpod.org.walk import Walk


def puncture_skipped():
    """The new keyring still gives the erased keys. The catalog calls them erased, so proxies show null."""
    return mock.patch.object(Keyring, "puncture", lambda *_: None)


def sharers_unnamed():
    """Records that share a key with the erased ones lose their values, and nobody is asked."""
    find = erase.find_scope

    def without_sharers(*arguments):
        scope = find(*arguments)
        scope.sharers.clear()
        return scope

    return mock.patch.object(erase, "find_scope", without_sharers)


def walk_skipped():
    """The walk reads no record, so the keys of lost replies look unused and are discarded."""
    return mock.patch.object(Walk, "read_changed", lambda *_: iter(()))


VERDICTS = {puncture_skipped: "survived", sharers_unnamed: "lost", walk_skipped: "lost"}
