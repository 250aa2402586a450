"""`cpod demo`."""

import signal
import sys

from cpod.cli.common import print_text

_PLAIN = str.maketrans({"→": ">", "…": "..."})


def demo() -> None:
    """Protect two customers, revoke one, restore a backup and verify the proof. Leaves nothing behind."""
    from cpod.demo.stage import staged
    from cpod.demo.story import tell

    # So that a `kill` also stops the proxy and removes the temporary home.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    is_unicode = sys.stdout.encoding.lower().startswith("utf")
    with staged() as stage:
        for line in tell(stage):
            print_text(line if is_unicode else line.translate(_PLAIN))
