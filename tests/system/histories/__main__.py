"""Runs random histories of writes, copies and erasures, and judges every token that the org ever stored."""

import argparse
import os
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import disk, keypool
from tests.system.histories.cohort import Cohort, describe
from tests.system.histories.site import built

_MOST_HISTORIES, _LARGEST_COHORT = 1_000_000, 2000


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.system.histories", description=__doc__)
    parser.add_argument("--histories", type=int, default=500, help=f"from 1 to {_MOST_HISTORIES:,}")
    parser.add_argument("--seed", type=int, default=1, help="of the first cohort; each later one adds 1")
    parser.add_argument("--cohort", type=int, default=250, help="how many histories share a deployment")
    parser.add_argument("--minutes", type=float, help="begin no cohort after this long")
    options = parser.parse_args()
    if not (1 <= options.histories <= _MOST_HISTORIES and 1 <= options.cohort <= _LARGEST_COHORT):
        parser.error(
            f"--histories must be from 1 to {_MOST_HISTORIES}, and --cohort from 1 to {_LARGEST_COHORT}"
        )

    counts, failed, began = Counter(), 0, time.monotonic()
    with TemporaryDirectory(prefix="cpod-histories-") as pool, disk.without_flushes():
        os.environ[keypool.VARIABLE] = str(Path(pool, "primes"))
        for seed, done in enumerate(range(0, options.histories, options.cohort), options.seed):
            if options.minutes and time.monotonic() - began > 60 * options.minutes:
                break
            with (
                keypool.pooled_keys(os.environ[keypool.VARIABLE]),
                TemporaryDirectory(dir=pool) as folder,
                built(Path(folder)) as site,
            ):
                failures = Cohort(site, seed, min(options.cohort, options.histories - done), counts).run()
            for history in failures:
                print(describe(seed, history), end="\n\n", flush=True)
            failed += len(failures)
            print(
                f"{counts['histories']:,} histories, {failed} failed, {time.monotonic() - began:.0f} s",
                file=sys.stderr,
            )
    print("\n".join(f"{number:>11,}  {what}" for what, number in sorted(counts.items())))
    print(f"{failed:,} of {counts['histories']:,} histories failed.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
