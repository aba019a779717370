"""The guide's two commands against a stand-in, and the integration's curves on their replies.

The rest of the integration needs Home Assistant's Python, and `scripts/home_assistant.py` tries it.
"""

import ast
import json
import runpy
import shlex
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import home_assistant_server as stand_in
import open_meteo_server
import pandas as pd
import pytest
from manual import ROOT, block_with, serving

from heliocast.cli.main import main

FOLDER = ROOT / "custom_components/heliocast"
CURVE = runpy.run_path(str(FOLDER / "curve.py"))
merge_slots, wh_hours, power_curve = map(CURVE.get, ["merge_slots", "wh_hours", "power_curve"])


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_two_commands_give_the_dashboard_the_summarys_week(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("HOME_ASSISTANT_TOKEN", stand_in.TOKEN)
    commands = block_with(ROOT / "docs/guide-owner.md", "source=home-assistant").splitlines()
    fetch, serve = (shlex.split(line)[1:] for line in commands[1:])
    power = stand_in.two_inverters(pd.Timestamp.now("UTC"), 12)
    with (
        stand_in.serve(stand_in.recorded(power[:-288], fine_days=1)) as home,
        open_meteo_server.serve() as weather,
    ):
        assert main([*fetch, f"url={home.url}"]) == 0
        home.statistics = stand_in.recorded(power, fine_days=2)  # a day that only serve can fetch
        with serving([*serve, f"url={weather.url}"]) as client:
            summary = client.get("/api/sites/home/summary").json()
            slots = client.get("/api/sites/home/forecast?format=evcc&resolution=15min").json()
            curve = pd.DataFrame(power_curve(client.get("/api/sites/home/forecast").json()))
            [site] = client.get("/api/sites").json()
    assert not summary["stale"] and site["data_age_minutes"] < 130 and len(summary["days"]) >= 7
    hours = wh_hours(merge_slots({}, slots, datetime.now(UTC)), ZoneInfo("Europe/Berlin"))
    dates = pd.to_datetime(curve["start"]).dt.tz_convert("Europe/Berlin").dt.strftime("%Y-%m-%d")
    for day in summary["days"][1:]:
        drawn = sum(wh for start, wh in hours.items() if start.startswith(day["day"]))
        given = curve["power_w"][dates == day["day"]].sum()
        assert [drawn, given] == pytest.approx([1000 * day["kwh"]] * 2, rel=0.001)
    assert (curve["q10_w"] < curve["q90_w"]).any()


def slots_from(start, count, watts):
    starts = pd.date_range(start, periods=count, freq="15min", tz="UTC")
    return [{"start": each.isoformat(), "value": watts} for each in starts]


def test_the_dashboard_keeps_the_morning_but_no_future_of_an_old_forecast():
    now = datetime(2025, 6, 10, 10, 20, tzinfo=UTC)
    known = merge_slots({}, slots_from("2025-06-10 09:00", 16, 1000), now)
    merged = merge_slots(known, slots_from("2025-06-10 10:15", 7, 2000), now)
    assert list(wh_hours(merged, UTC).values()) == [1000, 1750, 2000]
    assert list(wh_hours(merge_slots(merged, [], now), UTC).values()) == [1000, 750]
    assert not merge_slots(merged, [], now + timedelta(days=9))


@pytest.mark.parametrize(
    ("zone", "start", "hours"),
    [
        ("Europe/Berlin", "2025-10-26 00:00", ["02:00:00+02:00", "02:00:00+01:00"]),
        ("Asia/Kolkata", "2025-10-26 04:30", ["10:00:00+05:30", "11:00:00+05:30"]),
    ],
)
def test_hours_are_those_of_the_local_clock(zone, start, hours):
    slots = merge_slots({}, slots_from(start, 8, 400), datetime.now(UTC))
    assert wh_hours(slots, ZoneInfo(zone)) == {f"2025-10-26T{hour}": 400 for hour in hours}


def test_the_curve_of_an_irradiance_model_is_its_plants_power():
    row = {"start": "a", "end": "b", "forecast": 500, "q10": 90, "power_kw": 2, "power_q10_kw": 0.4}
    [point] = power_curve({"unit": "W/m2", "forecast": [row]})
    assert point == {"start": "a", "end": "b", "power_w": 2000, "q10_w": 400}


def test_it_imports_only_what_home_assistant_has():
    tops = set()
    for path in FOLDER.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                tops.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                tops.add(node.module.split(".")[0])
    assert tops - sys.stdlib_module_names == {"aiohttp", "homeassistant", "voluptuous"}
    assert json.loads((FOLDER / "manifest.json").read_text())["domain"] == FOLDER.name
