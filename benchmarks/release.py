"""The first release as a rival: its source, from this repository's history, and homes that it has made."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.fixtures import ROOT, Contents, cached

COMMIT = "3adc6e802d66a88f7861148fd9f13ad8c6399a76"

_MAKE_HOME = """
import sys
from pathlib import Path
from benchmarks.fixtures import Contents, _build
_build(Path(sys.argv[1]), Contents(records=int(sys.argv[2]), search=sys.argv[3] == "True"))
"""


def source(cache: Path) -> Path | None:
    """None if the history lacks the commit, as in a shallow clone or a source archive."""
    folder, git = cache / f"release-{COMMIT[:7]}", ["git", "-C", ROOT]

    def unpack(draft: Path) -> None:
        archive = subprocess.check_output([*git, "archive", COMMIT])
        subprocess.run(["tar", "-x", "-C", draft], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", draft], check=True)

    try:
        is_known = (
            folder.exists()
            or not subprocess.run(
                [*git, "cat-file", "-e", COMMIT], capture_output=True, check=False
            ).returncode
        )
    except FileNotFoundError:  # There is no git.
        return None
    return cached(folder, unpack) if is_known else None


def environment(source_folder: Path) -> dict[str, str]:
    """In which Python imports cpod from that folder, whichever one is installed."""
    return os.environ | {"PYTHONPATH": f"{source_folder}{os.pathsep}{source_folder / 'keystore'}"}


def home(cache: Path, source_folder: Path, contents: Contents) -> Path:
    """To be copied, not used. The release's own benchmark makes it, with the same records."""

    def build(draft: Path) -> None:
        command = [sys.executable, "-c", _MAKE_HOME, draft, str(contents.records), str(contents.search)]
        subprocess.run(command, cwd=source_folder, env=environment(source_folder), check=True)

    return cached(cache / "homes" / f"release-{contents.records}-{contents.search}", build)
