"""Today's total: what was measured, what has to be estimated, and what is to come."""

import numpy as np
import pandas as pd
import pytest
from failing import meter
from predicting import kinds
from runs import train
from synthetic import MUNICH, site_keys, weather
from weather_runs import forecast_runs

import heliocast
from heliocast.cli.main import main
from heliocast.core.sun import Site
from heliocast.forecast.storage import load_engine, save_engine

KEYS = {"horizon": "2d", "quantiles": [0.1, 0.5, 0.9], "data__power": "power", "data__unit": "kW"}
DAY = "2023-08-06"
AFTERNOON = pd.Timestamp(f"{DAY}T12:00Z")
EVENING = pd.Timestamp(f"{DAY}T20:00Z")
PLANT = meter(weather(start="2022-03-01", days=620))


@pytest.fixture(scope="module")
def prompt(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prompt")
    train(folder, PLANT, split__test_start="2023-03-01", **KEYS)
    return folder


@pytest.fixture(scope="module")
def late(tmp_path_factory):
    folder = tmp_path_factory.mktemp("late")
    train(folder, PLANT, split__test_start="2023-03-01", data__delay="6h", **KEYS)
    return folder


def today(run, frame, at):
    table = heliocast.load(run).forecast(frame, at=at)
    return table.attrs["totals"][0], kinds(table)


def energy(until, frame=PLANT):
    return frame.loc[frame["time"].between(f"{DAY}T00:00Z", until), "power"].sum()


def test_today_is_the_meter_plus_the_rest(prompt):
    total, warnings = today(prompt, PLANT, AFTERNOON)
    assert total["measured"] == pytest.approx(energy(AFTERNOON))
    assert total["forecast"] == pytest.approx(total["measured"] + total["remaining"])
    assert total["measured"] < total["q10"] < total["forecast"] < total["q90"]
    assert not warnings and not total["whole"]


def test_after_sunset_today_is_certain(prompt):
    total, _ = today(prompt, PLANT, EVENING)
    assert total["remaining"] == 0
    assert [total[name] for name in ("forecast", "q10", "q90")] == pytest.approx(
        [energy(EVENING)] * 3
    )


def test_missed_hours_get_a_range_and_a_warning(prompt):
    gappy = PLANT[~PLANT["time"].between(f"{DAY}T05:00Z", f"{DAY}T16:00Z")]
    total, warnings = today(prompt, gappy, EVENING)
    assert total["measured"] == pytest.approx(energy(EVENING, gappy))
    assert total["measured"] < total["q10"] < energy(EVENING) < total["q90"]
    assert "gap" in warnings


@pytest.mark.parametrize("name", ["prompt", "late"])
def test_the_backtest_of_today_holds_at_any_hour(name, request):
    folder = request.getfixturevalue(name)
    totals = pd.read_parquet(folder / "totals.parquet").dropna(subset="observed")
    begun = totals[~totals["whole"]]
    holds = begun["observed"].between(begun["q10"], begun["q90"])
    by_hour = holds.groupby(begun["issue_time"].dt.hour).mean()
    assert by_hour[[7, 12, 15]].between(0.68, 0.92).all()
    assert totals["forecast"].between(totals["q10"], totals["q90"]).all()

    metrics = pd.read_csv(folder / "totals_metrics.csv").query("split == 'test' and site == 'all'")
    counts = metrics.set_index("days_ahead")["n"]
    assert counts["under_way"] == len(begun) and counts["all"] == totals["whole"].sum()

    live, _ = today(folder, PLANT, AFTERNOON)
    backtest = begun[begun["issue_time"] == AFTERNOON].iloc[0]
    for column in ("forecast", "measured", "remaining", "q10", "q90"):
        assert live[column] == pytest.approx(backtest[column], abs=1e-3)


def test_late_hours_are_not_counted_as_measured(late):
    total, _ = today(late, PLANT, EVENING)
    assert total["measured"] == pytest.approx(energy(EVENING - pd.Timedelta("6h")))
    assert total["measured"] < total["q10"] < total["q90"]


def test_an_older_models_shifts_for_late_data_are_not_used(late, tmp_path):
    engine = load_engine(late)
    state = engine.method.totals.state
    del state["with_late_hours"]
    state["shifts"] = state["shifts"][:, :4]
    state["shifts"][:, 0] = 100
    save_engine(engine, tmp_path)
    total, _ = today(tmp_path, PLANT, AFTERNOON)
    calibrated, _ = today(late, PLANT, AFTERNOON)
    width = calibrated["q90"] - calibrated["q10"]
    for name in ("q10", "q90"):
        assert total[name] == pytest.approx(calibrated[name], abs=0.2 * width)


@pytest.mark.parametrize(
    ("start", "days", "at"), [("2022-11-25", 40, "2023-06-14"), ("2023-06-01", 12, "2023-06-20")]
)
def test_a_model_of_dull_days_is_unsure_of_other_ones(start, days, at, tmp_path):
    dull = weather(start=start, days=days)
    train(tmp_path, dull.assign(ghi=0.6 * dull["ghi"]), horizon="2d", quantiles=[0.1, 0.9])
    summer = weather(start="2023-06-01", days=25)
    table = heliocast.load(tmp_path).forecast(summer, at=f"{at}T04:00Z")
    tomorrow = table.attrs["totals"][1]
    assert tomorrow["forecast"] < 4.5 and tomorrow["q90"] > 8 and "season" in kinds(table)


def test_today_is_the_day_on_the_users_clock(tmp_path, capsys):
    weather(start="2023-06-01", days=14).to_csv(tmp_path / "site.csv", index=False)
    forecast_runs("2023-06-01", days=14, hours=72).to_csv(tmp_path / "runs.csv", index=False)
    words = [f"data.path={tmp_path}/site.csv", f"data.nwp={tmp_path}/runs.csv", "data.nwp_delay=5h"]
    words += [f"data.latitude={MUNICH.latitude}", f"data.longitude={MUNICH.longitude}"]
    words += ["at=2023-06-14T00:15", "timezone=Europe/Berlin", f"totals={tmp_path}/totals.csv"]
    assert main(["predict", "model=pretrained", *words]) == 0
    assert "Today, 2023-06-14" in capsys.readouterr().out
    totals = pd.read_csv(tmp_path / "totals.csv")
    assert totals["day"][:2].tolist() == ["2023-06-14", "2023-06-15"]
    assert totals["days_ahead"][:2].tolist() == [0, 1]


@pytest.mark.parametrize(("at", "day"), [("06-13T23:30", "06-13"), ("06-14T00:10", "06-14")])
def test_an_hour_that_runs_over_midnight_does_not_move_today(at, day):
    delhi = Site("delhi", 28.6, 77.2, 200.0, "Asia/Kolkata")
    frame = weather(delhi, start="2023-06-01", days=14)
    table = heliocast.pretrained().forecast(frame, at=f"2023-{at}", **site_keys(delhi))
    todays = [total["day"] for total in table.attrs["totals"] if total["days_ahead"] == 0]
    assert np.isin(todays, f"2023-{day}").all() and bool(todays) == (day == "06-13")
