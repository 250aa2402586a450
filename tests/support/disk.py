import os
from unittest import mock


def without_flushes():
    """A busy disk can hold a flush past a store's time to answer. What a killed process wrote needs none."""
    return mock.patch.object(os, "fsync", lambda _: None)
