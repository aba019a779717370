"""The rules that every model keeps, checked for every model config."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from runs import MODELS, pooled, train
from synthetic import MUNICH, weather

import heliocast
from heliocast.core.sun import sun_table
from heliocast.forecast.storage import load_engine

TEST_START = pd.Timestamp("2023-05-03T00:00Z")
CUT = pd.Timestamp("2023-05-06T11:00Z")
QUANTILES = ["q10", "q50", "q90"]
VALUES = ["forecast", *QUANTILES, "reference", "fallback"]
KEYS = {
    "split__test_start": TEST_START.isoformat(),
    "quantiles": [0.1, 0.5, 0.9],
    "data__past": ["temp_air"],
}


def measurements():
    """Forty hourly days with a night offset, short gaps, and an outage in each period."""
    frame = weather()
    frame["temp_air"] = (10 + frame["ghi"].rolling(3, min_periods=1).mean() / 50).round(1)
    frame["ghi"] = frame["ghi"].where(frame["ghi"] > 0, -3.0)
    lost = np.random.default_rng(1).random(len(frame)) < 0.02
    lost |= frame["time"].between("2023-04-12T09:00Z", "2023-04-14T12:00Z")
    lost |= frame["time"].between("2023-05-07T09:00Z", "2023-05-09T12:00Z")
    return frame[~lost | (frame["time"] == CUT)]


# One worker trains each model once.
@pytest.fixture(
    scope="module", params=[pytest.param(m, marks=pytest.mark.xdist_group(m)) for m in MODELS]
)
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    return request.param, folder, train(folder, measurements(), request.param, **KEYS)


def up_to_cut(table):
    return table.loc[table["issue_time"] <= CUT, ["issue_time", "end", *VALUES]]


def test_every_issue_time_has_every_lead(run):
    model, _, table = run
    issues = pd.date_range(TEST_START, measurements()["time"].max(), freq="1h")
    assert table["issue_time"].tolist() == issues.repeat(3).tolist()
    assert table["lead_minutes"].tolist() == [60, 120, 180] * len(issues)
    assert (
        table["end"] - table["issue_time"] == table["lead_minutes"] * pd.Timedelta("1min")
    ).all()
    assert (table["end"] - table["start"] == pd.Timedelta("1h")).all()
    assert set(table["model"]) == {model}


def test_forecasts_are_finite_ordered_and_zero_in_the_dark(run):
    *_, table = run
    edges = pd.date_range(table["start"].min(), table["end"].max(), freq="1h")
    dark = sun_table(MUNICH, edges)["dark"].set_axis(edges[1:])[table["end"]].to_numpy()
    values = table[["forecast", "reference", *QUANTILES]].to_numpy()
    assert np.isfinite(values).all() and (values >= 0).all() and (values < 1500).all()
    assert (values[dark] == 0).all() and values[~dark].mean() > 100
    assert (np.diff(table[QUANTILES].to_numpy()) >= 0).all()


def test_only_measured_daylight_is_scored(run):
    _, folder, table = run
    measured = table["end"].isin(measurements()["time"])
    assert table["scored"].equals(measured & (table["zenith"] < 85))
    errors = (table["forecast"] - table["observed"])[table["scored"]]
    assert pooled(folder).loc["all", "rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_the_method_answers_where_it_has_data(run):
    *_, table = run
    assert table.loc[table["scored"] & (table["issue_time"] <= CUT), "fallback"].mean() < 0.25


def test_the_future_changes_nothing_and_a_seed_repeats(run, tmp_path):
    """After the cut, the values are others for some hours, and then the file ends."""
    model, _, table = run
    frame = measurements()
    later = frame["time"] > CUT
    frame.loc[later, "ghi"] /= 2
    frame.loc[later, "temp_air"] = 40
    again = train(tmp_path, frame[frame["time"] <= CUT + pd.Timedelta("2h")], model, **KEYS)
    pd.testing.assert_frame_equal(up_to_cut(again), up_to_cut(table), atol=1e-3, rtol=0)


@pytest.fixture(scope="module")
def rmse_on_white_noise(tmp_path_factory):
    frame = weather(days=60, memory=0, seed=3)

    @cache
    def rmse(model):
        folder = tmp_path_factory.mktemp("noise")
        train(folder, frame, model, horizon="1h")
        return pooled(folder).loc["all", "rmse"]

    return rmse


@pytest.mark.parametrize("model", MODELS)
def test_white_noise_cannot_be_forecast(model, rmse_on_white_noise):
    assert rmse_on_white_noise(model) >= 0.99 * rmse_on_white_noise("climatology")


def test_a_saved_model_repeats_the_backtest_live(run, tmp_path):
    _, folder, table = run
    forecaster, frame = heliocast.load(folder / "model"), measurements()
    history = load_engine(folder).memory
    for issue_time in (CUT, pd.Timestamp("2023-05-07T03:00Z"), pd.Timestamp("2023-05-09T14:00Z")):
        expected = table[table["issue_time"] == issue_time].reset_index(drop=True)
        for first in (frame["time"].min(), issue_time - history):
            frame[frame["time"].between(first, issue_time)].to_csv(tmp_path / "f.csv", index=False)
            live = forecaster.forecast(tmp_path / "f.csv", at=issue_time)
            pd.testing.assert_frame_equal(live[VALUES], expected[VALUES], atol=0.01, rtol=0)
