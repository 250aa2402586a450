import pytest

from cpod_keystore import service_medium
from tests.support import key_services
from tests.support.stocked import Stocked


@pytest.fixture(scope="module")
def bao_server(tmp_path_factory):
    with key_services.openbao(tmp_path_factory.mktemp("openbao")) as server:
        yield server


@pytest.fixture(scope="module")
def kms_server(tmp_path_factory):
    with key_services.kms(tmp_path_factory.mktemp("kms")) as server:
        yield server


def _with_credentials(server, monkeypatch):
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(service_medium, "REST_SECONDS", 0)
    return server


@pytest.fixture
def bao(bao_server, monkeypatch):
    return _with_credentials(bao_server, monkeypatch)


@pytest.fixture
def kms(kms_server, monkeypatch):
    kms_server.refusals.clear()
    return _with_credentials(kms_server, monkeypatch)


@pytest.fixture(params=["bao", "kms"])
def service(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def stock(tmp_path):
    """Makes a store with one fragment in a service. `live()` gives the ids of its keys there."""

    def make(service):
        one = Stocked(tmp_path / "one", key_service=service.spec)
        one.prefix = one.store.medium().prefix + "-"
        one.live = lambda: sorted(
            {name.removeprefix(one.prefix) for name in service.live_keys(one.prefix)} - {"marker"}
        )
        return one

    return make
