"""A logger that sends its rows to the service."""

import errno
import logging
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from operation import Dial, start_service
from synthetic import site_keys

from heliocast.core.errors import HeliocastError
from heliocast.service import pushing
from heliocast.service.access import Access
from heliocast.service.replies import Views
from heliocast.service.routes import build_app

READ = "a long text for reading"
WRITE = "a long text for writing"
ROUTE = "/api/sites/roof/measurements"
ROW = {"time": "2023-06-01T11:00:00+02:00", "value": 1.234}
PRETRAINED = {"horizon": "2h"}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "roof").mkdir()
    return tmp_path / "roof"


@pytest.fixture
def start(plants, folder):
    """Starts a service on the folder, and gives it with a client that has the token to write."""

    def start(run=plants / "run", access=None, **keys):
        keys = {"site": "roof", "path": str(folder), **keys}
        service = start_service(run, keys, folder.parent / "a.db", Dial("2023-06-01 10:01"))
        app = build_app(Views(service), access or Access(token=READ, write_token=WRITE))
        return service, TestClient(app, "http://127.0.0.1", headers=bearer(WRITE))

    return start


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def stored(folder):
    return [line for file in sorted(folder.glob("*.csv")) for line in file.read_text().split()[1:]]


def test_pushed_rows_give_the_forecast_that_their_file_gives(start, folder, plants, issue, caplog):
    caplog.set_level(logging.DEBUG)
    meter = pd.read_csv(plants / "meter0.csv").rename(columns={"power": "value"})
    meter = meter[meter["time"] < "2023-06-01 10:01"]
    exported, rows = meter[:-300], meter[-320:].to_dict("records")
    exported.rename(columns={"value": "power"}).to_csv(folder / "export.csv", index=False)

    _, client = start()
    assert client.post(ROUTE, json=rows[100:]).json() == {"new": 220, "repeated": 0, "corrected": 0}
    service, client = start()
    assert client.post(ROUTE, json=rows).json() == {"new": 100, "repeated": 220, "corrected": 0}
    service.tick()
    expected = issue("2023-06-01 10:01").table
    pd.testing.assert_frame_equal(service.states["roof"].forecast.table, expected)

    assert "POST" in client.get("/docs", headers=bearer(READ)).text
    files = [file for file in folder.parent.rglob("*") if file.is_file()]
    assert not any(WRITE.encode() in file.read_bytes() for file in files)
    assert WRITE not in caplog.text + repr(Access(write_token=WRITE))


def test_a_site_can_start_from_an_empty_folder(start, plants):
    meter = pd.read_csv(plants / "meter0.csv", index_col="time")["power"]
    meter = meter["2023-05-20":"2023-06-01 10:01"]
    service, client = start(PRETRAINED, **site_keys(), power="power", unit="W")
    service.tick()
    rows = [{"time": time, "value": 1000 * kw} for time, kw in meter.items()]
    client.post(ROUTE, json=rows).raise_for_status()
    service.now.time += pd.Timedelta("10s")
    service.tick()
    today = service.states["roof"].forecast.recent.set_index("end")["measured"]
    assert today["2023-06-01 10:00Z"] == pytest.approx(meter.iloc[-1], rel=1e-4)


def test_a_time_has_one_row_however_it_is_written(start, folder):
    _, client = start()
    same_time = [{"time": time, "value": 1.234} for time in ("2023-06-01T09:00Z", 1685610000)]
    assert client.post(ROUTE, json=[ROW, *same_time]).json()["repeated"] == 2
    assert client.post(ROUTE, json=[ROW | {"value": 2}]).json()["corrected"] == 1
    assert stored(folder) == ["2023-06-01T09:00:00Z,2.000000"]


def test_two_services_that_write_at_once_lose_no_row(start, folder):
    clients = [start()[1], start()[1]]

    def push(minute):
        row = {"time": f"2023-06-01T09:{minute:02}Z", "value": minute}
        return clients[minute % 2].post(ROUTE, json=[row]).status_code

    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(push, range(20))) == {200}
    assert len(stored(folder)) == 20


def test_a_wrong_row_refuses_the_request(start, folder):
    _, client = start()
    times = ["2023-06-01T09:00", "2023-06-01T10:30Z", "2000-01-01T00:00Z", "9999-12-31T23:59Z", "x"]
    wrong = [ROW | {"time": time} for time in times]
    wrong += [ROW | {"value": value} for value in ("=cmd()", None, True, 1e300, [1])]
    for row in [*wrong, ROW | {"unit": "W"}, {"value": 1}, 3]:
        reply = client.post(ROUTE, json=[ROW, row])
        assert reply.status_code == 422 and reply.json()["detail"].startswith("Row 2: "), row
    not_a_number = b'[{"time": "2023-06-01T09:00Z", "value": NaN}]'
    for body in (b"", b"\xff", b"{}", b"[" * 5000, not_a_number):
        assert client.post(ROUTE, content=body).status_code == 422
    assert stored(folder) == []


def test_size_and_rate_are_limited(start, folder, monkeypatch):
    service, client = start()
    assert client.post(ROUTE, json=[ROW] * 10_001).status_code == 413
    assert client.post(ROUTE, content=iter([b" " * 2**16] * 17)).status_code == 413
    monkeypatch.setattr(pushing, "MAX_ROWS_A_MONTH", 1)
    assert client.post(ROUTE, json=[ROW, ROW | {"time": "2023-06-01T08:00Z"}]).status_code == 413
    assert stored(folder) == []
    statuses = [client.post(ROUTE, json=[]).status_code for _ in range(58)]
    assert statuses == [200] * 57 + [429]
    service.now.time += pd.Timedelta("1min")
    assert client.post(ROUTE, json=[ROW]).status_code == 200


def test_a_full_disk_is_no_success_and_harms_no_stored_row(start, folder, monkeypatch):
    _, client = start()
    client.post(ROUTE, json=[ROW]).raise_for_status()

    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    reply = client.post(ROUTE, json=[ROW | {"value": 2}])
    assert reply.status_code == 507 and "No space" in reply.text and "pytest" not in reply.text
    assert stored(folder) == ["2023-06-01T09:00:00Z,1.234000"]


def test_only_the_token_for_writing_writes(start, folder):
    _, client = start()
    for token in (READ, "", "wrong"):
        assert client.post(ROUTE, json=[ROW], headers=bearer(token)).status_code == 401
    assert client.get("/api/sites").status_code == 401
    _, client = start(access=Access(write_token=WRITE))
    assert client.post(ROUTE, json=[ROW], headers=bearer("")).status_code == 401
    _, client = start(access=Access())
    assert client.post(ROUTE, json=[ROW]).status_code == 404
    assert stored(folder) == []
    with pytest.raises(HeliocastError, match="of its own"):
        Access(token=READ, write_token=READ)


@pytest.mark.parametrize(
    ("keys", "fix"),
    [
        ({"path": "meter.csv"}, "folder"),
        ({"unit": None}, "data.unit"),
        ({"power": "[east,west]"}, "one meter"),
        ({"where": "meter=east"}, "data.where"),
        ({"ignore_offset": True, "timezone": "Europe/Berlin"}, "data.ignore_offset"),
    ],
)
def test_rows_that_the_site_would_misread_are_refused(start, folder, keys, fix):
    _, client = start(PRETRAINED, **site_keys() | {"power": "power", "unit": "kW"} | keys)
    reply = client.post(ROUTE, json=[ROW])
    assert reply.status_code == 409 and fix in reply.text
    assert stored(folder) == []
