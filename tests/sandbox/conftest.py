import pytest
import requests

from cpod.sandbox import Sandbox
from tests.support.soap import HEADERS, PARTNER, envelope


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

    def select(self, soql, route="queryAll"):
        """The selected values of each record, as tuples."""
        return [tuple(record.values())[1:] for record in self.query(soql, route)["records"]]

    def read(self, name, record_id, fields):
        """These values of one record, which may be in the recycle bin."""
        [values] = self.select(f"SELECT {fields} FROM {name} WHERE Id = '{record_id}'")
        return values

    def soap(self, call):
        return self.post(PARTNER, data=envelope(call), headers=HEADERS)


@pytest.fixture
def set_clock(monkeypatch):
    """A function that sets the time with which writes are stamped, such as "2020-01-01T00:00:00"."""

    def set_to(moment):
        monkeypatch.setattr("cpod.sandbox.org.writes.timestamp", lambda _: f"{moment}.000+0000")

    return set_to


@pytest.fixture
def sandbox():
    return Sandbox(record=True)


@pytest.fixture
def api(sandbox):
    with sandbox.running() as url, Api(url, sandbox.token) as session:
        yield session
