"""`model=pretrained` with weather forecasts."""

import numpy as np
import pandas as pd
import pytest
from runs import train
from synthetic import MUNICH, site_keys, weather
from weather_runs import forecast_runs

import heliocast
from heliocast.cli.main import main
from heliocast.core.plant import Plant
from heliocast.data.plant.physics import ac_power, sky_over
from heliocast.models import pretrained

AT = pd.Timestamp("2023-05-08T09:00Z")
HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
LEVELS = [0.1, 0.5, 0.9]
VALUES = ["forecast", "q10", "q50", "q90"]
ROOF = {"kwp": 5, "tilt": 30, "azimuth": 200}
GHI = weather(days=44)
RUNS = forecast_runs(days=41, hours=66, skill=0.6)


def forecast(frame=GHI, runs=RUNS, horizon=None, at=AT, **keys):
    model = heliocast.pretrained(horizon, LEVELS)
    return model.forecast(frame, at=at, nwp=runs, nwp_delay="3h", **site_keys(), **keys)


def daylight(table):
    return table[table["zenith"] < 85]


def rmse(table, truth=GHI, column="forecast"):
    measured = daylight(table)["end"].map(truth.set_index("time").iloc[:, 0])
    return np.sqrt(np.mean((daylight(table)[column] - measured) ** 2))


def meter():
    ends = pd.DatetimeIndex(GHI["time"])
    plant = Plant(**{key: (value,) for key, value in ROOF.items()})
    power = ac_power(plant, sky_over(MUNICH, ends - HOUR, ends), GHI["ghi"].to_numpy())
    return pd.DataFrame({"time": ends, "power": power.round(4)})


def test_it_reaches_two_days_with_both_totals():
    table = forecast()
    assert table["lead_minutes"].tolist() == list(range(60, 48 * 60 + 1, 60))
    assert not table["fallback"].any() and set(daylight(table)["basis"]) == {"measurements+nwp"}
    today, tomorrow = table.attrs["totals"]
    assert (today["day"], tomorrow["day"]) == ("2023-05-08", "2023-05-09")
    hours = table[table["start"].dt.tz_convert(MUNICH.local_timezone).dt.day == 9]
    summed = hours[VALUES].sum() / 1000
    assert tomorrow["forecast"] == pytest.approx(summed["forecast"])
    # The errors of single hours partly cancel within a day.
    assert summed["q10"] < tomorrow["q10"] < tomorrow["forecast"] < tomorrow["q90"] < summed["q90"]


def test_the_features_are_those_that_the_weights_learned_from():
    """If this fails, a feature has changed: restore it, or make the weights again."""
    for frame, keys, expected in [
        (GHI, {}, [308.614, 388.557, 293.726, 202.503, 316.172]),
        (meter(), {"power": "power", "unit": "kW"}, [1.216, 1.512, 1.251, 0.759, 1.334]),
    ]:
        values = forecast(frame, **keys)["forecast"][[0, 2, 5, 22, 27]]
        np.testing.assert_allclose(values, expected, rtol=0.02 if keys else 0.001)


def test_nothing_that_arrives_later_matters():
    late = RUNS["issue_time"] + 3 * HOUR > AT
    runs = RUNS.assign(ghi=RUNS["ghi"].mask(late, RUNS["ghi"] / 2))
    frame = GHI.assign(ghi=GHI["ghi"].mask(GHI["time"] > AT, GHI["ghi"] / 2))
    pd.testing.assert_frame_equal(forecast(frame, runs)[VALUES], forecast()[VALUES])


def test_it_corrects_a_provider_that_has_been_too_low():
    low = RUNS.assign(ghi=0.75 * RUNS["ghi"])
    alone, corrected, unbiased = (
        each["forecast"][12:].mean()
        for each in (forecast(None, low), forecast(GHI, low), forecast())
    )
    assert abs(corrected - unbiased) < 0.5 * abs(alone - unbiased)


def test_coordinates_and_a_plant_are_enough(tmp_path):
    RUNS.to_csv(tmp_path / "runs.csv", index=False)
    words = [f"data.{key}={value}" for key, value in site_keys().items()]
    words += [f"pv.{key}={value}" for key, value in ROOF.items()]
    words += [f"data.nwp={tmp_path / 'runs.csv'}", "data.nwp_delay=3h", f"at={AT.isoformat()}"]
    files = [f"out={tmp_path / 'f.csv'}", f"totals={tmp_path / 't.csv'}"]
    assert main(["predict", "model=pretrained", *words, *files]) == 0
    table, totals = (pd.read_csv(tmp_path / name) for name in ("f.csv", "t.csv"))
    assert len(table) == 48 and set(table["basis"]) == {"nwp"} and not table["fallback"].any()
    assert table["forecast"].corr(table["nwp"]) > 0.95
    power = meter().set_index("time")["power"].tz_convert(MUNICH.local_timezone)
    made = [power[day].sum() for day in totals["day"]]
    np.testing.assert_allclose(totals["energy_kwh"], made, rtol=0.4)


def test_without_measurements_it_is_issued_now():
    now = pd.Timestamp.now("UTC")
    runs = forecast_runs(start=f"{now - DAY:%Y-%m-%d}", days=1, hours=96)
    table = forecast(None, runs, at=None)
    assert abs(table["issue_time"][0] - now) <= HOUR and table["nwp"].notna().all()


def test_a_run_that_was_just_fetched_fills_the_unmeasured_morning():
    run = GHI[GHI["time"].between(AT - 10 * HOUR, AT + 3 * DAY)]
    table = forecast(None, run.assign(issue_time=AT - 3 * HOUR + HOUR / 6), at=AT + HOUR / 5)
    to_come = table["forecast"][table["end"] <= AT + 13 * HOUR].sum()
    morning = run["ghi"][run["time"] <= AT].sum()
    assert table.attrs["totals"][0]["forecast"] == pytest.approx((morning + to_come) / 1000, 0.005)


def test_a_meter_gives_power_and_energy():
    table = forecast(meter(), power="power", unit="kW")
    assert set(table["unit"]) == {"kW"} and table.attrs["totals"][1]["unit"] == "kWh"
    assert rmse(table, meter()) < 0.8 * rmse(table, meter(), "reference")
    larger = forecast(meter().eval("power = 1000 * power"), power="power", unit="kW")
    np.testing.assert_allclose(larger[VALUES], 1000 * table[VALUES], rtol=1e-3, atol=0.1)


def test_without_a_run_it_is_the_past_only_network_and_then_the_usual_sky():
    table = forecast(runs=RUNS[RUNS["time"] <= AT])
    past_only = heliocast.pretrained("6h", LEVELS).forecast(GHI, at=AT, **site_keys())
    # A longer horizon leaves the latest days out of the usual sky.
    np.testing.assert_allclose(table["forecast"][:6], past_only["forecast"], rtol=0.05)
    short = forecast(runs=RUNS[RUNS["time"] <= AT], horizon="6h")
    np.testing.assert_allclose(short[VALUES], past_only[VALUES], atol=0.01)
    lit = daylight(table)
    assert lit["fallback"].all() and set(lit["basis"]) == {"measurements"}
    assert (lit["forecast"] / lit["clear_sky"])[12:].between(0.4, 1).all()


def test_with_a_dead_sensor_it_rests_on_the_weather_forecast():
    table = daylight(forecast(GHI[GHI["time"] < AT - 3 * DAY]))
    assert table["fallback"].all() and set(table["basis"]) == {"nwp"}
    assert rmse(table) < 0.8 * rmse(table, column="reference")


def test_tomorrow_is_the_next_local_day():
    table = forecast(horizon="tomorrow", at=AT + HOUR / 3)
    starts = table["start"].dt.tz_convert(MUNICH.local_timezone)
    assert starts.dt.hour.tolist() == list(range(24)) and set(starts.dt.day) == {9}
    assert set(table["issue_time"]) == {AT}


@pytest.mark.parametrize("step", ["10min", "15min", "3h"])
def test_any_step_gives_about_the_same_energy(step):
    fine = GHI.set_index("time").resample("5min").bfill()
    # An hour's mean is spread along its clear sky.
    clear = weather(days=44, step="5min", memory=1).set_index("time")
    shape = clear / clear.groupby(clear.index.ceil("1h")).transform("mean")
    frame = (fine * shape).fillna(0).reset_index()
    table, hourly = forecast(frame, step=step), forecast()
    assert len(table) == 2 * DAY / pd.Timedelta(step) and not table["fallback"].any()
    for name in VALUES:
        energy = (each.attrs["totals"][1][name] for each in (table, hourly))
        assert next(energy) == pytest.approx(next(energy), rel=0.12)


def test_the_backtest_is_what_predict_gives_and_is_saved_whole(tmp_path, monkeypatch):
    RUNS.to_csv(tmp_path / "runs.csv", index=False)
    runs = {"data__nwp": str(tmp_path / "runs.csv"), "data__nwp_delay": "3h"}
    keys = runs | {"split__test_start": "2023-05-07", "horizon": "30h"}
    table = train(tmp_path / "shipped", GHI[: 41 * 24], "pretrained", **keys)
    expected = table.query("issue_time == @AT")["forecast"]
    np.testing.assert_allclose(forecast(horizon="30h")["forecast"], expected, atol=0.01)

    tuned = train(tmp_path / "tuned", GHI[: 41 * 24], "pretrained", model__epochs=1, **keys)
    far = (table["lead_minutes"] > 360) & table["scored"]
    assert 0.1 < (tuned["forecast"] - table["forecast"])[far].abs().mean() < 50

    monkeypatch.setattr(pretrained, "FOLDER", tmp_path / "no weights")
    saved = heliocast.load(tmp_path / "shipped").forecast(GHI, at=AT, nwp=RUNS)
    np.testing.assert_allclose(saved["forecast"], expected, atol=0.01)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"horizon": "169h"}, "7d"),
        ({"step": "1d"}, "below a day"),
        ({"frame": None, "power": "ac"}, "pv.kwp"),
    ],
)
def test_what_it_does_not_cover_is_refused(keys, advice):
    with pytest.raises(heliocast.HeliocastError, match=advice):
        forecast(**keys)
