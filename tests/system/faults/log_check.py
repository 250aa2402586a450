"""What no log may hold, whatever the faults: an exception that cpod did not foresee, or a protected value."""

import re

from tests.system.faults.records import PLAINTEXT

_UNFORESEEN = re.compile(
    rb'"frames": '  # A log line has them only for an exception that is not one of cpod's own.
    rb'|"event": "request_failed"'  # A 500, which its client may not have waited for.
    rb"|cpod has a bug"
    rb"|(the request failed|its answer made no sense) \("  # In a store, and in the call to one.
    rb"|Traceback \(most recent call last\)"
)
# SQLAlchemy logs that it cannot close or reset a connection to a server that has died, and drops it.
_DROPPED_CONNECTION = re.compile(rb'"source": "sqlalchemy\.pool\.')
_QUOTED_BYTES = 1500


def check_logs(folder):
    """Returns an error for each such line."""
    errors = []
    for log in sorted(folder.glob("*.log")):
        for number, line in enumerate(log.read_bytes().splitlines(), 1):
            if PLAINTEXT.search(line):
                errors.append(f"{log.name}:{number} has a protected value.")
            elif _UNFORESEEN.search(line) and not _DROPPED_CONNECTION.search(line):
                quoted = line[:_QUOTED_BYTES].decode(errors="replace")
                errors.append(f"{log.name}:{number} has an unforeseen exception: {quoted}")
    return errors
