"""Transforms, windows, the sun, and the models of the first paper."""

import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs import pooled, train
from sklearn.linear_model import LinearRegression
from statsmodels.tsa.stattools import pacf
from synthetic import MUNICH, site_keys, weather

from heliocast.core.clock import Period
from heliocast.core.correlation import partial_autocorrelation
from heliocast.core.source import Source
from heliocast.core.sun import sun_table
from heliocast.data.reader import Reader
from heliocast.features.batch import make_batch
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.task import Task
from heliocast.features.timeline import build_timeline, join_timelines
from heliocast.forecast.pipeline import Pipeline
from heliocast.forecast.storage import load_engine

TASK = Task(step_seconds=3600, leads=3)
LEADS = np.arange(1, 4)


def timeline_of(frame, number=0, **keys):
    measurements = Reader(Source(**site_keys(), **keys), frame=frame).read()
    period = Period(measurements.grid.anchor, frame["time"].iloc[-1])
    return build_timeline(measurements, period, 200, TASK, number)


TIMELINE = timeline_of(weather())
ROWS = np.arange(300, 900)


def view_of(timeline=TIMELINE, **layout):
    settings = {"kind": "mlp", "window": 8, "dense_layers": 1, "dense_units": 1, "epochs": 1}
    settings |= {"activation": "relu", "dropout": 0, "batch_size": 1, "learning_rate": 1}
    pipeline = Pipeline(settings | {"transforms": []} | layout, TASK, 0)
    pipeline.preprocessor.fit(timeline)
    return pipeline.preprocessor.view(FeatureStore(timeline, TASK))


@given(
    st.sampled_from([[], ["clear_sky_index"], ["transmissivity"]]),
    st.lists(st.sampled_from(["standardise", "ensemble"]), max_size=3),
    st.sampled_from([[], ["difference"]]),
)
def test_every_chain_of_transforms_inverts(ratio, middle, last):
    batch = make_batch(view_of(transforms=ratio + middle + last), ROWS, LEADS, fitting=True)
    high = TIMELINE.zenith[batch.future_rows] < 80
    restored = batch.untransform(batch.target[..., None])[..., 0]
    np.testing.assert_allclose(restored[high], TIMELINE.observed[batch.future_rows][high])


def test_dropping_the_night_joins_evening_to_morning():
    batch = make_batch(view_of(night="drop"), ROWS, LEADS[:2], in_sequence=True)
    lit = np.flatnonzero(TIMELINE.zenith <= 90.83)
    for row, past, future in zip(ROWS, batch.past(8), batch.future_rows, strict=True):
        assert past.tolist() == TIMELINE.measured[lit[lit <= row][-8:]].tolist()
        assert future.tolist() == lit[lit > row][:2].tolist()


def test_no_window_reaches_another_site():
    first = timeline_of(weather(seed=1))
    joined = join_timelines([first, timeline_of(weather(), 1)], 2)
    rows = np.flatnonzero(TIMELINE.covered)
    batch = make_batch(view_of(joined, night="drop"), rows + len(first), LEADS)
    alone = make_batch(view_of(night="drop"), rows, LEADS)
    np.testing.assert_array_equal(batch.past_mask(8), alone.past_mask(8))
    np.testing.assert_array_equal(
        batch.past(8)[alone.past_mask(8)], alone.past(8)[alone.past_mask(8)]
    )
    assert (batch.site == 1).all()


def test_direct_irradiance_is_taken_against_its_clear_sky():
    frame = weather()
    edges = pd.date_range("2023-04-01", periods=len(frame) + 1, freq="1h", tz="UTC")
    share = np.random.default_rng(0).random(len(frame))
    frame["DNI"] = share * sun_table(MUNICH, edges)["clear_dni"]
    timeline = timeline_of(frame, past=("DNI",))
    rows = np.flatnonzero(timeline.covered)[1:]
    high = timeline.zenith[rows] < 80
    assert np.corrcoef(view_of(timeline).weather[rows, 0][high], share[high])[0, 1] > 0.9999


def test_a_finer_file_sharpens_the_first_lead(tmp_path):
    fine = weather(step="3min", days=40, memory=0.93)
    coarse = fine.resample("15min", on="time", closed="right", label="right").mean().reset_index()
    for name, frame in {"fine": fine, "coarse": coarse}.items():
        train(tmp_path / name, frame, "ar", horizon="15min")
    rmse = {name: pooled(tmp_path / name).loc["15", "rmse"] for name in ("fine", "coarse")}
    assert rmse["fine"] < 0.92 * rmse["coarse"]


def test_clear_sky_is_the_mean_of_pvlibs_minutes():
    edges = pd.date_range("2023-03-01", periods=49, freq="1h", tz="UTC")
    minutes = pd.date_range(edges[0], periods=48 * 60, freq="1min") + pd.Timedelta("30s")
    location = pvlib.location.Location(MUNICH.latitude, MUNICH.longitude, altitude=MUNICH.altitude)
    expected = location.get_clearsky(minutes)["ghi"].resample("1h").mean()
    np.testing.assert_allclose(
        sun_table(MUNICH, edges)["clear_sky"], expected, rtol=0.006, atol=0.3
    )


def test_partial_autocorrelation_agrees_with_statsmodels():
    values = weather(days=200)["ghi"].to_numpy()
    np.testing.assert_allclose(partial_autocorrelation(values, 8), pacf(values, 8), atol=0.01)


def test_the_automatic_window_finds_a_first_order_process(tmp_path):
    train(tmp_path, weather(days=120, step="15min"), "ar", model__night="drop")
    assert load_engine(tmp_path).method.method.models[0].state["window"] <= 2


def test_recursive_ar_is_least_squares_applied_in_turn(tmp_path):
    frame = weather()
    keys = {"model__transforms": [], "model__window": 2, "model__strategy": "recursive"}
    table = train(tmp_path, frame, "ar", split__test_start="2023-05-01T00:00Z", **keys)
    ghi = frame.set_index("time")["ghi"]
    lags = pd.concat([ghi.shift(2), ghi.shift(1), ghi], axis=1)[
        "2023-04-01T06:00Z":"2023-05-01T00:00Z"
    ]
    model = LinearRegression().fit(lags.to_numpy()[:, :2], lags.to_numpy()[:, 2])
    values = ghi[:"2023-05-03T10:00Z"].tolist()
    for _ in range(3):
        values.append(model.predict([values[-2:]])[0])
    forecast = table.loc[table["issue_time"] == "2023-05-03T10:00Z", "forecast"]
    np.testing.assert_allclose(forecast, values[-3:], rtol=0.002)


@pytest.mark.parametrize("model", ["ar", "mar"])
def test_gradient_descent_agrees_with_the_closed_form(model, tmp_path):
    keys = {"model__window": 4, "trainer__max_epochs": 100}
    keys |= {"model__batch_size": 256, "model__learning_rate": 0.1}
    solved = train(tmp_path / "solved", weather(), model, **keys)
    learned = train(tmp_path / "learned", weather(), model, model__solver="gradient", **keys)
    np.testing.assert_allclose(learned["forecast"], solved["forecast"], atol=2)


@pytest.mark.parametrize("strategy", ["direct", "per_lead", "recursive"])
@pytest.mark.parametrize("model", ["lstm", "cnn", "mlp"])
def test_networks_learn_by_every_strategy(model, strategy, tmp_path):
    keys = {"trainer__max_epochs": 8, "model__batch_size": 64, "model__refit": False}
    frame = weather(days=60)
    train(tmp_path / "network", frame, model, model__strategy=strategy, horizon="2h", **keys)
    train(tmp_path / "mean", frame, "climatology", horizon="2h")
    assert (pooled(tmp_path / "network")["rmse"] < 0.85 * pooled(tmp_path / "mean")["rmse"]).all()


def test_a_blend_is_the_weighted_mean_of_its_members(tmp_path):
    ar, cliper = (train(tmp_path / name, weather(), name)["forecast"] for name in ("ar", "cliper"))
    keys = {"model__members": ["ar", "cliper"], "model__weights": [3, 1]}
    blend = train(tmp_path, weather(), "blend", **keys)["forecast"]
    np.testing.assert_allclose(blend, 0.75 * ar + 0.25 * cliper, atol=0.01)


@pytest.mark.parametrize("model", ["persistence", "cliper", "mlp"])
def test_intervals_cover_what_they_claim(model, tmp_path):
    frame = weather(start="2022-01-01", days=700, memory=0.7)
    train(tmp_path, frame, model, quantiles=[0.1, 0.5, 0.9], trainer__max_epochs=4)
    assert pooled(tmp_path)["coverage"].between(0.76, 0.84).all()
