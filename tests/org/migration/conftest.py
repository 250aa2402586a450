import json
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from cpod.cli import operator_login
from cpod.cli.main import app
from cpod.errors import CpodError


@pytest.fixture
def cpod():
    """Runs a command in this process."""

    def run(home, *arguments, typed=None, **env):
        operator_login.log_out()
        env = {"CPOD_HOME": str(home), "CPOD_SF_ACCESS_TOKEN": "sandbox-token", **env}
        result = CliRunner().invoke(app, list(map(str, arguments)), input=typed, env=env)
        if not isinstance(result.exception, CpodError | SystemExit | None):
            raise result.exception
        error = str(result.exception) if isinstance(result.exception, CpodError) else ""
        report = json.loads(result.stdout) if "--json" in arguments and result.stdout else None
        return SimpleNamespace(code=result.exit_code, said=result.output + error, report=report)

    return run


@pytest.fixture
def run(stack, cpod):
    """Runs a command on the home of the test module's `stack`."""
    return lambda *arguments, **options: cpod(stack.home, *arguments, **options)
