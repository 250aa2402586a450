"""The refresh token that docs/reference/sandbox.md gives."""

import requests

from cpod.sandbox import Sandbox


def test_the_documented_refresh_token_logs_in():
    client = {"client_id": "sandbox-client", "client_secret": "sandbox-secret"}
    grant = {"grant_type": "refresh_token", "refresh_token": "sandbox-refresh-token"}
    with Sandbox().running() as url:
        token = requests.post(f"{url}/services/oauth2/token", client | grant, timeout=30).json()[
            "access_token"
        ]
        assert requests.get(f"{url}/services/oauth2/userinfo", {"access_token": token}, timeout=30).ok
