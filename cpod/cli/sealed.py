"""Keeping the holders of sealed policies in step with the tokens and operators."""

from cpod.home import Home


def reconcile(home: Home) -> None:
    pass
