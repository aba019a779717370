"""Calibrated quantiles, of intervals and of daily totals."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from runs import pooled, train
from synthetic import weather

import heliocast
from heliocast.features.task import Task
from heliocast.forecast.calibration import Calibrated, Conformal, HeldOut

NEVER = np.datetime64("2100-01-01")


def held_out(rows, width, seed):
    """Standard normal outcomes, whose 10 and 90 % quantiles are forecast `width` from zero."""
    outputs = np.tile([0, -width, width], (rows, 1)).astype(float)
    observed, zeros = np.random.default_rng(seed).normal(size=rows), np.zeros(rows, dtype=int)
    return HeldOut(outputs, observed, np.ones(rows), zeros, zeros, zeros.astype("M8[s]"))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("width", [0.0, 0.4, 3.0])
def test_quantiles_that_are_too_narrow_or_too_wide_are_put_right(width, symmetric):
    conformal, new = Conformal((0.1, 0.9), symmetric), held_out(1, width, 1)
    conformal.fit(held_out(20_000, width, 0), NEVER, sites=1, groups=1)
    outputs = conformal.apply(new.outputs, new.clear_sky, new.site, new.group)
    np.testing.assert_allclose(outputs[0], [0, -1.2816, 1.2816], atol=0.04)


def test_an_undertrained_networks_interval_holds_through_calibration(tmp_path):
    keys = {"model__learning_rate": 1e-5, "trainer__max_epochs": 1, "model__context": False}
    train(tmp_path, weather(days=200, memory=0.5), "mlp", quantiles=[0.1, 0.9], **keys)
    assert pooled(tmp_path)["coverage"].between(0.74, 0.86).all()


def test_validation_is_not_scored_on_the_errors_that_calibrated_it(tmp_path):
    frame = weather(days=100, memory=0.3)
    calm = weather(days=100, memory=0.999)["ghi"]
    frame["ghi"] = frame["ghi"].where(frame["time"] > "2023-06-05", calm)
    keys = {"split__test_start": "2023-06-25", "split__validation_length": "20d"}
    train(tmp_path, frame, "persistence", quantiles=[0.1, 0.9], **keys)
    assert pooled(tmp_path, "validation").loc["all", "coverage"] < 0.5


@pytest.fixture(scope="module")
def two_days(tmp_path_factory):
    folder, frame = (
        tmp_path_factory.mktemp("totals"),
        weather(start="2022-01-01", days=700, memory=0.6),
    )
    table = train(folder, frame, "cliper", issue_at="10:00", horizon="48h", quantiles=[0.1, 0.9])
    return folder, frame, table, pd.read_parquet(folder / "totals.parquet")


def test_totals_add_up_each_whole_local_day(two_days):
    *_, table, totals = two_days
    totals = totals[totals["whole"]]
    day = table["start"].dt.tz_convert("Europe/Berlin").dt.strftime("%Y-%m-%d").rename("day")
    sums = table.groupby(["issue_time", day])[["forecast", "observed"]].sum(skipna=False) / 1000
    found = totals.set_index(["issue_time", "day"])[["forecast", "observed"]]
    pd.testing.assert_frame_equal(found.dropna(), sums.loc[found.dropna().index], atol=1e-9)
    assert set(totals["days_ahead"]) == {1} and set(totals["unit"]) == {"kWh/m2"}
    assert len(totals) == table["issue_time"].nunique()


def test_totals_have_an_interval_of_their_own(two_days):
    *_, table, totals = two_days
    totals = totals[totals["whole"]]
    assert totals["observed"].between(totals["q10"], totals["q90"]).mean() == pytest.approx(
        0.8, abs=0.06
    )
    summed = (table["q90"] - table["q10"]).mean() * 24 / 1000
    assert (totals["q90"] - totals["q10"]).mean() < 0.9 * summed


def test_todays_total_is_what_was_measured_plus_what_is_to_come(two_days):
    folder, frame, *_ = two_days
    live = heliocast.load(folder).forecast(frame, at="2023-09-10T08:00Z")
    today = live.attrs["totals"][0]
    measured = frame.loc[frame["time"].between("2023-09-09T23:00Z", "2023-09-10T08:00Z"), "ghi"]
    to_come = live.loc[live["end"] <= "2023-09-10T22:00Z", "forecast"]
    assert today["day"] == "2023-09-10" and measured.sum() / 1000 < today["q10"]
    assert today["forecast"] == pytest.approx((measured.sum() + to_come.sum()) / 1000)


def test_all_percentiles_are_issued_for_a_plant_without_a_warning(tmp_path):
    frame, levels = weather(days=30), [level / 100 for level in range(1, 100)]
    train(tmp_path, frame, "cliper", issue_at="10:00", horizon="tomorrow", quantiles=levels)
    live = heliocast.load(tmp_path).forecast(frame, pv={"kwp": 5, "tilt": 30, "azimuth": 180})
    power = live.filter(regex=r"^power_q").to_numpy()
    assert power.shape == (24, 99) and (np.diff(power) >= -1e-9).all() and power.max() > 1
    assert len(heliocast.score(pd.read_parquet(tmp_path / "forecasts.parquet")))


def test_a_dawn_that_the_curve_missed_does_not_swell_summers_quantiles():
    outputs, zeros = np.zeros((500, 3)), np.zeros(500, dtype=int)
    observed = np.random.default_rng(0).uniform(0, 60, 500)
    dawns = HeldOut(outputs, observed, np.full(500, 12.0), zeros, zeros, zeros.astype("M8[s]"))
    conformal = Calibrated(SimpleNamespace(pipelines=list), Task(900, 1, quantiles=(0.1, 0.9)), 0)
    conformal.intervals.fit(dawns, NEVER, sites=1, groups=1)
    summer, night = conformal.intervals.apply(outputs[:2], np.array([300.0, 0]), 0, 0)
    assert 100 < summer[2] < 300 and not night.any()
