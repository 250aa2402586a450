"""Calls into `cpod.admin` as a command makes them."""

from cpod.admin.context import AdminContext


def run_admin(home, action, *arguments, **options):
    """Opens the home, runs one function that takes an `AdminContext`, and closes it again."""
    with AdminContext.open(home) as context:
        return action(context, *arguments, **options)
