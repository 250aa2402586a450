"""python -m fuzz TARGET SECONDS. An input that fails is saved in fuzz/findings/, which the tests replay."""

import argparse
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from fuzz import TARGETS

FINDINGS = Path(__file__).parent / "findings"
_CORPUS = "CPOD_FUZZ_CORPUS"
_SECONDS_PER_INPUT = 10


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("seconds", type=int)
    arguments = parser.parse_args()
    if arguments.seconds < 1:
        parser.error("seconds must be 1 or more")  # libFuzzer takes 0 to mean for ever.
    if _CORPUS in os.environ:
        return _fuzz(arguments.target, arguments.seconds, Path(os.environ[_CORPUS]))
    # libFuzzer ends its process without unwinding, so a parent removes the corpus.
    with tempfile.TemporaryDirectory() as corpus:
        command = [sys.executable, "-m", "fuzz", *sys.argv[1:]]
        return int(subprocess.call(command, env={**os.environ, _CORPUS: corpus}) != 0)


def _fuzz(name: str, seconds: int, corpus: Path) -> int:
    try:
        import atheris
    except ImportError:
        sys.exit("Fuzzing needs atheris: pip install -e '.[fuzz]'")
    with atheris.instrument_imports(include=["cpod", "cpod_keystore"]):
        target = importlib.import_module(f"fuzz.{name}")
    for number, seed in enumerate(target.seeds()):
        (corpus / str(number)).write_bytes(seed)
    FINDINGS.mkdir(exist_ok=True)
    options = [f"-max_total_time={seconds}", f"-timeout={_SECONDS_PER_INPUT}", "-rss_limit_mb=1024"]
    atheris.Setup([sys.argv[0], *options, f"-artifact_prefix={FINDINGS}/{name}-", str(corpus)], target.check)
    atheris.Fuzz()
    return 0


if __name__ == "__main__":
    sys.exit(main())
