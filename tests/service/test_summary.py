"""The summary route, against the forecast route's own rows and the meter's file."""

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from operation import Dial, start_service

from heliocast.service.access import Access
from heliocast.service.replies import Summary, Views
from heliocast.service.routes import build_app


@pytest.fixture
def roof(plants, tmp_path):
    """The service of one plant in Munich, at 11:01 there, and a way to get its replies."""
    keys = {"sites": plants / "sites.csv", "site": "roof"}
    service = start_service(plants / "run", keys, tmp_path / "a.db", Dial("2023-06-01 09:01"))
    client = TestClient(build_app(Views(service), Access()), "http://127.0.0.1")

    def summary(at=None):
        service.now.time = pd.Timestamp(at, tz="UTC") if at else service.now.time
        reply = client.get("/api/sites/roof/summary").raise_for_status()
        return Summary.model_validate_json(reply.content)

    return service, summary


def test_the_figures_follow_the_clock_between_two_forecasts(roof, plants):
    service, summary = roof
    service.tick()
    forecast = service.states["roof"].forecast
    hourly = forecast.table.set_index("start")["forecast"]
    today, tomorrow = forecast.totals.iloc[0], forecast.totals.iloc[1]
    meter = pd.read_csv(plants / "meter0.csv", parse_dates=["time"], index_col="time")["power"]

    first = summary("2023-06-01 09:00")
    assert (first.state, first.stale, first.problems) == ("ok", False, [])
    assert first.next_hour_kwh == pytest.approx(hourly.iloc[0], abs=1e-3)
    assert first.remaining_kwh == pytest.approx(hourly[:13].sum(), abs=1e-3)
    measured = meter["2023-05-31 23:00":"2023-06-01 09:00"].sum()
    assert first.days[0].measured_kwh == pytest.approx(measured, abs=0.01)
    assert first.today_kwh == pytest.approx(measured + first.remaining_kwh, abs=0.01)
    assert first.ranges["tomorrow_kwh"] == pytest.approx((tomorrow.q10, tomorrow.q90), abs=1e-3)
    to_come = (today.q10 - measured, today.q90 - measured)
    assert first.ranges["remaining_kwh"] == pytest.approx(to_come, abs=0.01)
    assert first.peak_time == hourly[:13].idxmax() + pd.Timedelta("30min")

    later = summary("2023-06-01 09:40")
    assert later.today_kwh == first.today_kwh
    assert first.remaining_kwh - later.remaining_kwh == pytest.approx(hourly.iloc[0] * 2 / 3, 0.03)
    assert later.power_now_w > first.power_now_w  # the sun is still rising
    assert later.power_now_w == pytest.approx(1000 * hourly.iloc[0], rel=0.1)
    for name, (low, high) in later.ranges.items():
        assert low < getattr(later, name) < high


def test_an_old_forecast_is_stale_and_never_shown_as_another_days(roof):
    service, summary = roof
    starting = summary()
    assert (starting.stale, starting.today_kwh, starting.days) == (True, None, [])
    assert [problem.kind for problem in starting.problems] == ["starting"]
    service.tick()
    tomorrow_kwh = summary().tomorrow_kwh

    after_midnight = summary("2023-06-01 22:05")
    assert (after_midnight.today_kwh, after_midnight.tomorrow_kwh) == (tomorrow_kwh, None)
    assert after_midnight.remaining_kwh == pytest.approx(tomorrow_kwh, abs=2e-3)
    assert (after_midnight.stale, after_midnight.problems[0].kind) == (True, "no_forecast")
    run_out = summary("2023-06-03 09:00")
    assert (run_out.remaining_kwh, run_out.power_now_w, run_out.next_hour_kwh) == (None,) * 3
