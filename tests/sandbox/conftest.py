import pytest
import requests

from cpod.sandbox import Sandbox


class Api(requests.Session):
    """Paths are relative to one API version unless they start with a slash."""

    def __init__(self, url, token):
        super().__init__()
        self.url = url
        self.trust_env = False
        self.headers["Authorization"] = f"Bearer {token}"

    def request(self, method, path, **options):
        target = path if path.startswith("/") else f"/services/data/v59.0/{path}"
        return super().request(method, self.url + target, timeout=30, **options)

    def create(self, name, **values):
        response = self.post(f"sobjects/{name}", json=values)
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def query(self, soql, route="query"):
        return self.get(route, params={"q": soql}).json()


@pytest.fixture
def sandbox():
    return Sandbox(record=True)


@pytest.fixture
def api(sandbox):
    with sandbox.running() as url, Api(url, sandbox.token) as session:
        yield session
