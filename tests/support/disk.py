import os
from contextlib import ExitStack
from unittest import mock

from cpod.catalog import sqlite


def without_flushes():
    """Starts the patches, and returns what ends them.

    A busy disk can hold a flush past a store's time to answer. What a killed process wrote needs none.
    """
    patches = ExitStack()
    patches.enter_context(mock.patch.object(os, "fsync", lambda _: None))
    patches.enter_context(mock.patch.object(sqlite, "_PRAGMAS", (*sqlite._PRAGMAS, "synchronous=OFF")))
    return patches
