import pytest
from typer.testing import CliRunner

from cpod.auth.operators import keyfile
from cpod.cli import operator_login
from cpod.cli.main import app
from cpod.errors import CpodError
from tests.support.operators import CHEAP
from tests.support.vault import Vault


@pytest.fixture
def vault(tmp_path):
    made = Vault(tmp_path / "home")
    yield made
    made.close()


@pytest.fixture
def cpod(tmp_path, monkeypatch):
    """Runs a command in this process as a new one would run. Gives its exit code, stdout and all it said."""
    monkeypatch.setattr(keyfile, "DEFAULT_COST", CHEAP)
    monkeypatch.setenv("CPOD_HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)

    def run(*arguments, typed=None, **env):
        operator_login.log_out()
        result = CliRunner().invoke(app, list(map(str, arguments)), input=typed, env=env)
        if not isinstance(result.exception, CpodError | SystemExit | None):
            raise result.exception
        error = str(result.exception) if isinstance(result.exception, CpodError) else ""
        return result.exit_code, result.stdout, result.output + error

    return run
