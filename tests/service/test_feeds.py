import json

import pandas as pd
import pytest
from synthetic import site_keys, weather

import heliocast
from heliocast.core.errors import HeliocastError
from heliocast.service.feeds import feed

PV = {"kwp": 10, "tilt": 30, "azimuth": 180}


@pytest.fixture(scope="module")
def ghi_runs(tmp_path_factory):
    """Models of GHI, one for daytime hours alone and one for tomorrow, and their file."""
    folder = tmp_path_factory.mktemp("ghi")
    weather(start="2023-03-01").to_csv(folder / "site.csv", index=False)
    tasks = {
        "hours": {"horizon": "1d", "hours": ["08:00", "17:00"]},
        "tomorrow": {"horizon": "tomorrow", "issue_at": "11:00"},
    }
    for name, task in tasks.items():
        settings = task | {"figures": False, "logger": None}
        heliocast.train(
            folder / "site.csv", "cliper", settings=settings, folder=folder / name, **site_keys()
        )
    return folder


def test_the_forms_of_a_power_model(issue):
    forecast = issue("2023-06-01 10:00")
    own, evcc, emhass = (
        json.loads(json.dumps(feed(forecast, form), allow_nan=False))
        for form in ("json", "evcc", "emhass")
    )
    assert {"site", "issue_time", "unit", "warnings", "totals", "forecast"} <= own.keys()
    assert (own["unit"], own["forecast"][0]["observed"]) == ("kW", None)
    watts = pytest.approx((1000 * forecast.table["forecast"]).tolist(), abs=0.06)
    assert [row["value"] for row in evcc] == watts
    assert list(evcc[0]) == ["start", "end", "value"]
    assert evcc[0]["start"] == "2023-06-01T10:00:00+00:00"
    series = {row["start"]: row["value"] for row in evcc}
    assert emhass == {"pv_power_forecast": series | {"2023-06-03T10:00:00+00:00": 0}}


def test_ghi_needs_a_plant_and_night_is_included(issue, ghi_runs):
    keys = {"run": ghi_runs / "hours", "path": ghi_runs / "site.csv"}
    with pytest.raises(HeliocastError, match=r"pv\.kwp"):
        feed(issue("2023-04-01 10:00", **keys), "emhass")
    forecast = issue("2023-04-01 10:00", **keys, pv=PV)
    values = [row["value"] for row in feed(forecast, "evcc")]
    assert (len(forecast.table), len(values)) == (10, 24)
    assert values[5:19] == [0] * 14
    assert sum(values) == pytest.approx(1000 * forecast.table["power_kw"].sum(), abs=1)


def test_a_forecast_for_tomorrow_is_joined_to_the_rest_of_today(issue, ghi_runs):
    keys = {"run": ghi_runs / "tomorrow", "path": ghi_runs / "site.csv", "pv": PV}
    earlier, latest = (issue(f"2023-03-{day} 10:30", **keys) for day in (24, 25))
    assert len(feed(latest, "evcc")) == 23  # the clocks go forward
    starts = pd.DatetimeIndex([row["start"] for row in feed(latest, "evcc", earlier=earlier)])
    assert list(starts) == list(pd.date_range("2023-03-25 10:00Z", "2023-03-26 21:00Z", freq="h"))
    assert latest.next_issue == pd.Timestamp("2023-03-26 09:00Z")
