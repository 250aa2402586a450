import os

import pytest


@pytest.fixture(autouse=True)
def token_login(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CPOD_SF_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("CPOD_SF_ACCESS_TOKEN", "sandbox-token")
