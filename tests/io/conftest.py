import pytest

from tests.servers import http, s3
from tilestream.io.storage import remote


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0))


@pytest.fixture
def web(tmp_path):
    with http(tmp_path) as server:
        server.upload = lambda path: f"{server.url}/{path.relative_to(tmp_path)}"
        yield server


@pytest.fixture
def bucket():
    with s3() as server:
        yield server


@pytest.fixture(params=["bucket", "web"])
def server(request):
    return request.getfixturevalue(request.param)
