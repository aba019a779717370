"""The pretrained model on the live files in ../shared/meters, whose true day has 39.7 kWh."""

import pandas as pd
import pytest
from predicting import kinds

import heliocast

MORNING = "2025-06-14T05:00Z"
EVENING = "2025-06-14T20:00Z"
KEYS = {"latitude": 48.1, "longitude": 11.6, "power": "PV", "nwp_delay": "5h"}


@pytest.fixture(scope="module")
def forecast(shared):
    folder = shared / "meters/live"
    model = heliocast.pretrained(quantiles=[0.1, 0.9])

    def issue(meter="live-meter.csv", runs="live-runs.csv", at=MORNING, **keys):
        return model.forecast(folder / meter, nwp=folder / runs, at=at, **KEYS, **keys)

    return issue


def days(table):
    return pd.DataFrame(table.attrs["totals"]).set_index("days_ahead")


def said(table):
    return " ".join(warning["message"] for warning in table.attrs["warnings"])


@pytest.mark.parametrize(
    ("meter", "kwh"), [("live-covered.csv", 0.4), ("live-switched-off-at-noon.csv", 13.5)]
)
def test_after_sunset_today_is_what_the_meter_read(forecast, meter, kwh):
    table = forecast(meter, at=EVENING)
    assert days(table).loc[0, ["forecast", "q10", "q90"]].tolist() == pytest.approx(
        [kwh] * 3, abs=0.05
    )
    assert "outage" in kinds(table)


def test_tomorrow_is_low_after_three_covered_days(forecast):
    tomorrow = days(forecast("live-covered.csv", at=EVENING)).loc[1]
    assert tomorrow["q10"] < 1 and tomorrow["forecast"] < 10


@pytest.mark.parametrize("keys", [{}, {"pv": {"inverter_kw": 0.8}}], ids=["learned", "given"])
def test_a_balcony_plant_stays_within_its_limit(forecast, keys):
    table = forecast("live-800-w-limit.csv", **keys)
    assert table[["forecast", "q90"]].max().tolist() == pytest.approx([0.8, 0.8])


@pytest.mark.parametrize(
    ("runs", "warning"),
    [("runs-newest-all-zero.csv", "passed over"), ("run-impossible-value.csv", "5200")],
)
def test_a_bad_run_is_not_believed(forecast, runs, warning):
    table = forecast(runs=runs)
    assert days(table)["forecast"][:2].tolist() == pytest.approx([39.7] * 2, rel=0.15)
    assert warning in said(table)


def test_a_forecast_of_power_is_no_weather(forecast):
    with pytest.raises(heliocast.HeliocastError, match="a plant's power"):
        forecast(runs="run-of-plant-power.json", nwp_ghi="pv_estimate")


@pytest.mark.parametrize(
    ("runs", "keys"),
    [
        ("run-mean-since-start.csv", {"nwp_label": "running_mean"}),
        ("run-six-hour-buckets.csv", {"nwp_label": "running_mean", "nwp_reset": "6h"}),
    ],
)
def test_running_means_give_the_hours_own_irradiance(shared, runs, keys):
    site = {"latitude": 48.1, "longitude": 11.6, "nwp_delay": "5h"}
    table = heliocast.pretrained().forecast(
        nwp=shared / "meters/live" / runs, at=MORNING, **site, **keys
    )
    hour = table["end"].between("2025-06-14T11:00Z", "2025-06-14T12:00Z", "right")
    assert table.loc[hour, "nwp"].mean() == pytest.approx(888, abs=1)


def test_one_of_three_points_is_chosen(forecast):
    table = forecast(runs="runs-of-three-points.csv", nwp_where="point=0")
    assert days(table).loc[0, "forecast"] == pytest.approx(39.7, rel=0.15)
