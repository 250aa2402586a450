"""What the fork server does once, so that no process forked from it has to."""

import gc
import os
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import typer.main

from cpod_keystore.protocol.statements import Document
from tests.support import disk, keypool, reuse

for _name in (
    *("cpod.cli.main", "cpod.proxy.process.server", "cpod_keystore.cli", "uvloop"),
    *("sqlalchemy.dialects.postgresql", "sqlalchemy.dialects.sqlite"),
    *("tests.support.stores", "tests.system.faults.planted", "tests.system.faults.processes"),
):
    import_module(_name)

for _package in map(import_module, ("cpod.admin", "cpod.catalog", "cpod.org", "cpod.proof")):
    for _module in walk_packages(_package.__path__, f"{_package.__name__}."):
        if ".migrations." not in _module.name and not _module.name.endswith("__main__"):
            import_module(_module.name)

_kinds = [Document]
for _kind in _kinds:  # Their validators are otherwise built at first use.
    _kind.model_rebuild(raise_errors=False)
    _kinds += _kind.__subclasses__()

if keypool.VARIABLE in os.environ:  # Under pytest, but not in a benchmark or a long fault run.
    keypool.pooled_keys(os.environ[keypool.VARIABLE]).start()
    _patches = disk.without_flushes(), reuse.reusing_work()
    reuse.migration_statements()
    for _name in ("cpod.cli.main", "cpod_keystore.cli"):
        typer.main.get_command(import_module(_name).app)
    reuse.stretching_once(Path(os.environ[keypool.VARIABLE]).parent).start()

gc.freeze()  # A collection in a child would otherwise copy every page.
