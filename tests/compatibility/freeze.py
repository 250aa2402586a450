"""Freezes a release: `python -m tests.compatibility.freeze BIN OUT`.

BIN is the `bin` folder of a virtual environment with the release installed. OUT must not exist.
"""

import json
import subprocess
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from tests.compatibility.freeze_deployments import freeze_custodians, freeze_embedded
from tests.compatibility.frozen import copy_of
from tests.compatibility.programs import Shell, start_installed
from tests.compatibility.surface import outputs, python_api
from tests.compatibility.surface.codes import describe_codes
from tests.compatibility.surface.commands import describe_commands
from tests.compatibility.surface.metrics import describe_metrics
from tests.compatibility.surface.routes import describe_routes, list_requests
from tests.compatibility.surface.settings import describe_settings
from tests.compatibility.surface.store_protocol import describe_store_protocol
from tests.support.postgres import Postgres

# These snippets run in the release's interpreter, so they name the release's modules.
# A request for approval lapses after three days. The one that is frozen gets a thousand years instead.
_WITH_LASTING_REQUESTS = """
from cpod.cli.main import main
from cpod.keys.control import approvals
approvals.LIFETIME_SECONDS = 1000 * 365 * 86400
main()
"""
_PRINT_PACKAGES = "import cpod, cpod_keystore; print(*cpod.__path__, *cpod_keystore.__path__, sep='\\n')"
_PRINT_ROUTES = "from cpod.salesforce.routes import page; print(page.refreshed(page.START + page.END))"
_PRINT_STORE_METHODS = """
import inspect
from cpod_keystore.wire import METHODS
for name, method in METHODS.items():
    print(f"{name}({','.join(list(inspect.signature(method).parameters)[1:])})")
"""


class Release:
    def __init__(self, programs, scratch):
        self.start = start_installed(programs)
        self._python = programs / "python"
        self._scratch = scratch
        self.cpod, self.keystore = map(Path, self.python("-c", _PRINT_PACKAGES).splitlines())

    def python(self, *arguments):
        return subprocess.check_output([self._python, "-P", *arguments], text=True, cwd=self._scratch)

    def new_folder(self):
        return Path(mkdtemp(dir=self._scratch))

    def new_shell(self):
        return Shell(self.new_folder(), self.start)

    def start_with_lasting_requests(self, _, arguments, **options):
        return subprocess.Popen([self._python, "-P", "-c", _WITH_LASTING_REQUESTS, *arguments], **options)


def freeze_stored_data(release, out):
    for name in ("embedded", "custodians"):
        (out / name).mkdir()
    shell = release.new_shell()
    freeze_embedded(shell, Shell(shell.folder, release.start_with_lasting_requests), out / "embedded")
    freeze_custodians(release.new_shell(), out / "custodians")


def freeze_keystore_package(release, out):
    with zipfile.ZipFile(out / "cpod_keystore.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(release.keystore.rglob("*.py")):
            name = str(file.relative_to(release.keystore.parent))
            archive.writestr(zipfile.ZipInfo(name), file.read_bytes(), zipfile.ZIP_DEFLATED)


def describe_surfaces(release, out):
    """Yields the name and content of each surface."""
    for program in ("cpod", "cpod-keystore"):
        yield f"commands-{program}", describe_commands(release.new_shell(), program)
    yield "settings", describe_settings(release.new_shell())
    yield "codes", describe_codes(release.cpod, release.keystore)
    yield "python-api", json.loads(release.python(python_api.__file__))

    with copy_of(out / "embedded", release.new_folder(), release.start) as copy:
        yield "metrics", describe_metrics(copy)
        with copy.proxy() as proxy:
            yield "routes", describe_routes(proxy, list_requests(release.python("-c", _PRINT_ROUTES)))

    with copy_of(out / "custodians", release.new_folder(), release.start) as copy:
        protocol = describe_store_protocol(copy)
        assert set(release.python("-c", _PRINT_STORE_METHODS).split()) <= protocol.keys()
        yield "store-protocol", protocol

    for name, describe in outputs.SCENARIOS.items():
        yield f"outputs-{name}", describe(release.new_shell())
    with Postgres() as server:
        yield "outputs-catalog-move", outputs.describe_catalog_move(release.new_shell(), server.database())


def write_surface(file, surface):
    """JSON, with one item on each line."""
    lines = (f"{json.dumps(name)}: {json.dumps(surface[name], sort_keys=True)}" for name in sorted(surface))
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    programs, out = (Path(argument).absolute() for argument in sys.argv[1:])
    if out.exists():
        sys.exit(f"{out} exists, and frozen files are never replaced. Name a new folder.")
    (out / "surface").mkdir(parents=True)
    with TemporaryDirectory() as scratch:
        release = Release(programs, Path(scratch))
        freeze_stored_data(release, out)
        freeze_keystore_package(release, out)
        for name, surface in describe_surfaces(release, out):
            write_surface(out / "surface" / f"{name}.json", surface)


if __name__ == "__main__":
    main()
