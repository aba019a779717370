"""The feeds over HTTP, read as evcc, EMHASS and Solcast's clients read them."""

import re

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from operation import QUIET, Dial, meter, start_service
from synthetic import site_keys
from weather_runs import forecast_runs

import heliocast
from heliocast.service.access import Access
from heliocast.service.replies import RooftopActuals, RooftopForecasts, RooftopSites, Views
from heliocast.service.routes import build_app

DAY = pd.Timedelta("1D")
HOUR = pd.Timedelta("1h")
SLOT = pd.Timedelta("15min")
FORECAST = "/api/sites/roof/forecast"
TOKEN = "a long random text"


def client_of(service, token=None):
    return TestClient(build_app(Views(service), Access(token=token)), "http://127.0.0.1")


@pytest.fixture
def roof(plants, tmp_path):
    keys = {"sites": plants / "sites.csv", "site": "roof"}
    return start_service(plants / "run", keys, tmp_path / "a.db", Dial("2023-06-01 10:40"))


def energy_on(day, starts, kwh):
    dates = pd.DatetimeIndex(starts).tz_convert("Europe/Berlin").strftime("%Y-%m-%d")
    return pd.Series(kwh)[dates == day].sum()


def row_energy(day, rows, column, shortest=0 * SLOT):
    table = pd.DataFrame(rows)
    starts = pd.to_datetime(table["start"])
    lengths = (pd.to_datetime(table["end"]) - starts).clip(lower=shortest)
    return energy_on(day, starts, table[column] * (lengths / HOUR))


@pytest.mark.parametrize("step", ["5min", "15min", "60min"])
@pytest.mark.parametrize("day", ["2023-03-26", "2023-06-21", "2023-10-29"])
def test_tomorrows_energy_is_the_same_everywhere(day, step, tmp_path):
    """These days have 23, 24 and 25 hours."""
    date = pd.Timestamp(day)
    meter(date - 9 * DAY, days=9, step=step).to_csv(tmp_path / "roof.csv", index=False)
    forecast_runs(date - 2 * DAY, 2, "24h", hours=72).to_csv(tmp_path / "nwp.csv", index=False)
    keys = {"path": tmp_path / "roof.csv", "power": "power", "unit": "kW", **site_keys()}
    keys |= {"nwp": tmp_path / "nwp.csv", "nwp_delay": "1h", "step": step}
    clock = Dial(date - DAY + pd.Timedelta("10:07:00"))
    service = start_service({"horizon": "2d"}, keys, tmp_path / "a.db", clock)
    service.tick()
    assert service.states["roof"].forecast.setup.task.step == pd.Timedelta(step)
    client = client_of(service)

    def get(path):
        return client.get(path).raise_for_status().json()

    tile = re.search(r"Tomorrow</span>\s*<b>([\d.]+) <small>kWh", client.get("/").text)
    found = {"page": float(tile[1])}
    for query in ("", "&resolution=15min"):
        own = get(f"{FORECAST}?format=json{query}")
        found[f"rows{query}"] = row_energy(day, own["forecast"], "forecast")
        # evcc counts a shorter row as a whole slot.
        evcc = get(f"{FORECAST}?format=evcc{query}")
        found[f"evcc{query}"] = row_energy(day, evcc, "value", shortest=SLOT) / 1000
        # EMHASS averages to its own step, and holds a value until the next.
        watts = pd.Series(get(f"{FORECAST}?format=emhass{query}")["pv_power_forecast"])
        watts = watts.set_axis(pd.to_datetime(watts.index)).resample("30min").mean().ffill()
        found[f"emhass{query}"] = energy_on(day, watts.index, watts.to_numpy() / 2000)
    found["totals"] = next(row["forecast"] for row in own["totals"] if row["day"] == day)
    periods = pd.DataFrame(get("/rooftop_sites/roof/forecasts")["forecasts"])
    starts = pd.to_datetime(periods["period_end"]) - HOUR / 2
    found["solcast"] = energy_on(day, starts, periods["pv_estimate"] / 2)

    tomorrow_kwh = get("/api/sites/roof/summary")["tomorrow_kwh"]
    assert tomorrow_kwh > 1
    assert found == pytest.approx(dict.fromkeys(found, tomorrow_kwh), rel=0.01)


def test_evcc_always_has_an_answer_and_the_others_none_that_has_run_out(roof):
    client = client_of(roof)
    paths = [
        f"{FORECAST}?format=evcc",
        f"{FORECAST}?format=emhass",
        "/rooftop_sites/roof/forecasts",
    ]

    def statuses():
        return [client.get(path).status_code for path in paths]

    assert statuses() == [200, 503, 503] and client.get(paths[0]).json() == []
    roof.tick()
    roof.now.time = pd.Timestamp("2023-06-03 09:59Z")
    assert statuses() == [200, 200, 200]
    roof.now.time += pd.Timedelta("1min")
    assert statuses() == [200, 503, 503] and "run out" in client.get(paths[1]).text


def test_solcasts_routes_have_its_shapes_and_take_its_key(roof, plants):
    roof.tick()
    client = client_of(roof, TOKEN)

    def get(path, shape):
        query = {"format": "json", "api_key": TOKEN, "hours": 3}
        reply = client.get(f"/rooftop_sites{path}", params=query).raise_for_status()
        return shape.model_validate_json(reply.content)

    [site] = get("", RooftopSites).sites
    assert (site["resource_id"], site["latitude"]) == ("roof", 48.1)
    periods = get("/roof/forecasts", RooftopForecasts).forecasts
    assert len(periods) == 6
    first = periods[0]
    assert (first["period_end"], first["period"]) == ("2023-06-01T11:00:00.0000000Z", "PT30M")
    assert first["pv_estimate10"] < first["pv_estimate"] < first["pv_estimate90"]

    actuals = get("/roof/estimated_actuals", RooftopActuals).estimated_actuals
    readings = pd.read_csv(plants / "meter0.csv", parse_dates=["time"], index_col="time")["power"]
    assert actuals[0]["period_end"] == "2023-06-01T10:00:00.0000000Z"
    last_hour = (actuals[0]["pv_estimate"] + actuals[1]["pv_estimate"]) / 2
    assert last_hour == pytest.approx(readings["2023-06-01 10:00Z"], abs=1e-3)

    assert client.get("/rooftop_sites?api_key=wrong").status_code == 401
    assert client.get("/api/sites", params={"api_key": TOKEN}).status_code == 401


def test_a_step_that_would_mislead_is_refused(roof, plants, tmp_path):
    roof.tick()
    client = client_of(roof)
    for query in ("format=evcc&resolution=5min", "resolution=7min", "resolution=<b>"):
        reply = client.get(f"{FORECAST}?{query}")
        assert reply.status_code == 400 and "<b>" not in reply.text
    assert client.get("/rooftop_sites/roof/forecasts?hours=-1").status_code == 422

    keys = {"sites": plants / "sites.csv", "site": "roof"}
    settings = {"horizon": "2d", "data.step": "1d"} | QUIET
    heliocast.train(None, "cliper", settings=settings, folder=tmp_path / "daily", **keys)
    daily = start_service(tmp_path / "daily", keys, tmp_path / "b.db", roof.now)
    daily.tick()
    client = client_of(daily)
    assert "kWh" in client.get("/").raise_for_status().text
    for path in (f"{FORECAST}?format=evcc", "/rooftop_sites/roof/forecasts"):
        reply = client.get(path)
        assert reply.status_code == 400 and "whole days" in reply.text
