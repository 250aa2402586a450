import os

import pytest
import structlog


@pytest.fixture(autouse=True)
def token_login(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CPOD_SF_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", "sandbox-token")
    settings = structlog.get_config()
    structlog.configure(**settings)  # Otherwise a private proxy would set up logging for all later tests.
