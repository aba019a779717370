import re
import shutil

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from operation import Dial, start_service
from pydantic import TypeAdapter

from heliocast.core.errors import HeliocastError
from heliocast.service import replies
from heliocast.service.access import Access, Redactor
from heliocast.service.replies import Views
from heliocast.service.routes import build_app

BARN = "<b>barn</b> & co"
BARN_URL = "/api/sites/%3Cb%3Ebarn%3C%2Fb%3E%20%26%20co"
HOUR = pd.Timedelta("1h")
TOKEN = "a long random text"


@pytest.fixture
def restart(plants, tmp_path):
    """Starts a service on copies of the plants' files, in a folder with a space in its name."""
    folder, clock = tmp_path / "my plants", Dial("2023-06-01 10:01")
    shutil.copytree(plants, folder, ignore=shutil.ignore_patterns("run"))

    def restart(access=None):
        keys = {"sites": str(folder / "sites.csv")}
        service = start_service(plants / "run", keys, folder / "live.db", clock)
        app = build_app(Views(service, plants / "run"), access or Access())
        return service, TestClient(app, "http://127.0.0.1:8787", raise_server_exceptions=False)

    restart.folder, restart.clock = folder, clock
    return restart


def test_the_replies_are_as_the_schema_says(restart):
    service, client = restart()
    assert (
        client.get("/health").status_code == client.get(f"{BARN_URL}/forecast").status_code == 503
    )
    service.tick()
    restart.clock.time += 2 * HOUR
    service.tick()
    shapes = {
        "/health": replies.Health,
        "/api/sites": list[replies.SiteSummary],
        f"{BARN_URL}/forecast": replies.LatestForecast,
        f"{BARN_URL}/scores": replies.RecentScores,
    }
    health, sites, forecast, scores = (
        TypeAdapter(shape).validate_json(client.get(path).raise_for_status().content)
        for path, shape in shapes.items()
    )
    assert (health.status, [site.name for site in sites]) == ("ok", ["roof", BARN])
    assert (sites[0].state, sites[0].data_age_minutes) == ("ok", 1)
    assert (forecast.site, len(forecast.forecast), forecast.age_minutes) == (BARN, 48, 1)
    # The first forecast's first two hours have been measured, and nothing later is read.
    assert {row["lead_minutes"]: row["n"] for row in scores.scores if row["n"]} == {
        60: 1,
        120: 1,
        "all": 2,
    }
    assert len(client.get("/api/sites/roof/forecast?format=evcc").json()) == 48
    assert "/api/sites/{name}/forecast" in client.get("/openapi.json").json()["paths"]
    assert not re.search(r"(src|href)=.https?:", client.get("/docs").raise_for_status().text)


def test_a_restart_serves_the_last_forecast_with_its_age(restart):
    service, client = restart()
    service.tick()
    before = client.get("/api/sites/roof/forecast?format=emhass").json()
    restart.clock.time += 5 * HOUR
    _, client = restart()
    after = client.get("/api/sites/roof/forecast").json()
    assert (after["age_minutes"], after["stale"]) == (301, True)
    assert client.get("/api/sites/roof/forecast?format=emhass").json() == before
    assert "since 2023-06-01 10:00" in client.get("/health").json()["causes"]["roof"]


def test_one_bad_file_stops_no_other_site_and_no_reply_shows_a_path(restart):
    service, client = restart()
    service.tick()
    (restart.folder / "meter1.csv").rename(restart.folder / "moved")
    restart.clock.time += HOUR
    service.tick()
    health = client.get("/health")
    assert (health.status_code, list(health.json()["causes"])) == (503, [BARN])
    assert "meter1.csv" in service.states[BARN].error
    for path in ("/", f"/?site={BARN_URL[11:]}", "/health", "/api/sites", f"{BARN_URL}/scores"):
        text = client.get(path).text
        assert "[file]" in text and not re.search("plants|meter1|pytest", text)
    assert all("<b>barn" not in client.get(path).text for path in ("/", f"/?site={BARN_URL[11:]}"))
    (restart.folder / "moved").rename(restart.folder / "meter1.csv")
    restart.clock.time += HOUR / 30
    service.tick()
    assert client.get("/health").status_code == 200


def test_mistakes_and_faults_get_plain_replies(restart, monkeypatch):
    service, client = restart()
    service.tick()
    assert client.get("/api/sites/shed/forecast").status_code == 404
    assert client.get("/api/sites/roof/forecast?format=xml").status_code == 422
    assert client.post("/api/sites").status_code == 405
    monkeypatch.setattr("heliocast.service.schedule.review", lambda *_: open(restart.folder))  # noqa: PTH123, SIM115
    service.states["roof"].derived.clear()
    fault = client.get("/api/sites/roof/scores")
    assert fault.status_code == 500 and not re.search("plants|Traceback", fault.text)


def test_loopback_refuses_a_foreign_host(restart):
    _, client = restart()
    statuses = {"localhost:8787": 200, "[::1]:8787": 200, "127.0.0.1": 200, "": 400}
    statuses |= dict.fromkeys(["solar.example", "localhost.example", "127.0.0.1.example:80"], 400)
    for host, status in statuses.items():
        assert client.get("/api/sites", headers={"Host": host}).status_code == status, host


def test_any_other_address_needs_the_token(restart):
    """The app is called in this process: nothing listens on that address."""
    with pytest.raises(HeliocastError, match="HELIOCAST_TOKEN"):
        Access("0.0.0.0")
    _, client = restart(Access("0.0.0.0", TOKEN))
    for path in ("/", "/health", "/docs", "/openapi.json", "/api/sites"):
        assert client.get(path).status_code == 401
    for wrong in ("Bearer ", "Bearer wrong", f"Token {TOKEN}", "Basic ???", "Basic YQ"):
        assert client.get("/", headers={"Authorization": wrong}).status_code == 401
    right = {"Authorization": f"Bearer {TOKEN}", "Host": "solar.example"}
    assert client.get("/", headers=right).status_code == 200
    assert client.get("/", auth=("anyone", TOKEN)).status_code == 200


def test_paths_are_hidden_and_units_are_not():
    redact = Redactor(["/srv/my plants/roof 1.csv", "model", "nwp/roof"])
    text = "No /srv/my plants/roof 1.csv, '/srv/my plants/b.csv' (C:\\x\\y.csv) or /opt/z."
    assert redact(text) == "No [file], '[file]' ([file]) or [file]."
    kept = (
        "The model gives 3 W/m² or °/s in Europe/Berlin, 1/2 of https://open-meteo.com/en and/or."
    )
    assert redact(kept) == kept
