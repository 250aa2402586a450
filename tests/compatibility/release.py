"""The released `cpod` command, taken from the repository's history and run with today's libraries."""

import io
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.paths import ROOT

COMMIT = "3adc6e8"
_RUN = """
import os, sys
from cpod.cli.main import main
if not main.__code__.co_filename.startswith(os.environ["PYTHONPATH"].split(os.pathsep)[0]):
    sys.exit("Not the released package.")
{patch}
main()
"""


def unpack_release(folder):
    """Returns a function like `start_current`. Its `patch` is code to run before the command."""
    command = ["git", "-C", ROOT, "archive", "--format=zip", COMMIT, "cpod", "keystore"]
    if not shutil.which("git") or (done := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip(f"needs git, and commit {COMMIT} in the history")
    with zipfile.ZipFile(io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)
    variables = {
        "PYTHONPATH": f"{folder}{os.pathsep}{folder / 'keystore'}",
        "PYTHONDONTWRITEBYTECODE": "",  # Or every command would compile the whole package.
    }

    def start(_, arguments, env, patch="", **options):
        program = [sys.executable, "-P", "-c", _RUN.format(patch=patch)]
        return subprocess.Popen([*program, *arguments], env=env | variables, **options)

    return start
