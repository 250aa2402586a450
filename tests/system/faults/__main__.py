"""Runs traffic through a whole deployment on this machine while its parts are killed and stalled."""

import argparse
import json
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from cpod import logs
from tests.system.faults.harness import Run
from tests.system.faults.planted import BUGS
from tests.system.faults.schedule import KINDS, LOSSES
from tests.system.faults.topology import TOPOLOGIES, built

_MOST_FAULTS = 5000


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.system.faults", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=50, help=f"from one of each kind to {_MOST_FAULTS}")
    parser.add_argument("--topology", choices=TOPOLOGIES, default="custodians-postgres")
    parser.add_argument("--only", action="append", choices=KINDS, metavar="FAULT", help="such as 'lose home'")
    parser.add_argument(
        "--per-loss", type=int, choices=range(1, 6), default=1, help="of each other fault, for each loss"
    )
    parser.add_argument("--plant", choices=BUGS, help="a bug for the run to catch")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    topology = TOPOLOGIES[options.topology]
    kinds = options.only or topology.faults
    if absent := set(kinds) - set(topology.faults):
        parser.error(f"{options.topology} has no fault {min(absent)!r}")
    kinds = [*kinds, *[kind for kind in kinds if kind not in LOSSES] * (options.per_loss - 1)]
    if not len(kinds) <= options.faults <= _MOST_FAULTS:
        parser.error(f"--faults must be from {len(kinds)}, one of each kind, to {_MOST_FAULTS}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that no stalled process is left behind.
    logs.configure()

    def say(text):
        print(text, file=sys.stderr, flush=True)

    folder = Path(tempfile.mkdtemp(prefix="cpod-faults-"))
    say(f"The home and the logs are in {folder}. A clean run removes them.")
    with built(folder, topology, revocations=2, upkeep_seconds=0 if options.plant else 30) as site:
        report = Run(
            site, options.seed, options.faults, bug=options.plant, kinds=kinds, progress=say
        ).perform()
    print(json.dumps(report.to_dict(), indent=2) if options.json else report)
    if report.is_clean:
        shutil.rmtree(folder)
    return 0 if report.is_clean else 1


if __name__ == "__main__":
    sys.exit(main())
