import pytest
from open_meteo_server import serve

from heliocast.data.fetch.open_meteo import API_KEY_VARIABLE


@pytest.fixture
def server(monkeypatch):
    monkeypatch.delenv(API_KEY_VARIABLE, raising=False)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with serve("2025-06-03T10:07:31Z") as running:
        yield running
