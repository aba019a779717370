"""Forecasts that rest on weather forecasts: which run is used, and what happens without one."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import pooled, train
from synthetic import weather
from weather_runs import forecast_runs

from heliocast import HeliocastError
from heliocast.features.runs import build_runs
from heliocast.features.task import Task
from heliocast.forecast.blend import Blend
from heliocast.forecast.storage import load_engine
from heliocast.training.hydra.compose import compose_job

HOUR = pd.Timedelta("1h")
START = pd.Timestamp("2023-04-01T00:00Z")
DAYS = 70
TOMORROW = {"issue_at": "11:00", "horizon": "tomorrow"}


def with_runs(folder, model, frame=None, runs=None, **keys):
    folder.mkdir(exist_ok=True)
    runs = forecast_runs(days=DAYS, hours=60, skill=0.6) if runs is None else runs
    runs.to_csv(folder / "nwp.csv", index=False)
    keys = {"data__nwp": str(folder / "nwp.csv"), "data__nwp_delay": "4h"} | keys
    return train(folder, weather(days=DAYS) if frame is None else frame, model, **keys)


def rmse(table, column="forecast"):
    return np.sqrt(((table[column] - table["observed"])[table["scored"]] ** 2).mean())


@settings(max_examples=10)
@given(st.lists(st.tuples(*[st.integers(0, 20)] * 3), min_size=1, max_size=12, unique_by=min))
def test_the_newest_run_in_hand_is_that_of_a_plain_search(drawn):
    rows = [
        (issued, issued + late, issued + lead, 100.0 * number + lead)
        for number, (issued, late, length) in enumerate({d[0]: d for d in drawn}.values())
        for lead in range(1, length + 2)
    ]
    hours = pd.DataFrame(rows, columns=["issue_time", "available_time", "end", "ghi"])
    table = hours.assign(**{name: START + hours[name] * HOUR for name in hours.columns[:3]})
    ends = pd.date_range(START, periods=50, freq="1h").tz_convert(None).to_numpy()
    runs = build_runs(table, {"end": ends, "clear_ghi": np.ones(50)}, Task(3600, 3), site=0)
    for now, lead in np.ndindex(25, 3):
        in_hand = hours[(hours["available_time"] <= now) & (hours["end"] == now + lead + 1)]
        newest = in_hand.sort_values("issue_time")["ghi"].iloc[-1] if len(in_hand) else np.nan
        found = runs.value[runs.as_of(ends[now : now + 1], np.array([now + lead + 1]))]
        np.testing.assert_equal(found, [newest])


@pytest.mark.parametrize("model", ["lstm", "gbm", "ar", "lasso"])
def test_models_beat_the_raw_forecast_and_their_past_only_selves(model, tmp_path):
    keys = {"horizon": "8h", "trainer__max_epochs": 4}
    both = with_runs(tmp_path / "both", model, **keys)
    alone = with_runs(tmp_path / "alone", model, model__covariates=False, **keys)
    assert rmse(both) < 0.9 * min(rmse(both, "nwp"), rmse(alone))
    skill = pooled(tmp_path / "both").loc["all", "skill_nwp"]
    assert skill == pytest.approx(1 - rmse(both) / rmse(both, "nwp"))
    assert set(both.loc[both["scored"], "basis"]) == {"measurements+nwp"}
    assert set(alone.loc[alone["scored"], "basis"]) == {"measurements"}


def test_outages_of_the_sensor_and_of_the_runs(tmp_path):
    frame, runs = weather(days=DAYS), forecast_runs(days=DAYS, hours=30, skill=0.7)
    dead = frame["time"].between("2023-05-22", "2023-05-29T00:00Z")
    lost = runs["issue_time"].between("2023-06-01", "2023-06-05T00:00Z")
    table = with_runs(tmp_path, "mlp", frame[~dead], runs[~lost], quantiles=[0.1, 0.9])
    table["observed"] = frame.set_index("time")["ghi"].reindex(table["end"]).to_numpy()
    table["scored"] = table["zenith"] < 85

    def issued(first, last):
        return table[table["issue_time"].between(first, f"{last}Z") & table["scored"]]

    down = issued("2023-05-23T12:00Z", "2023-05-28T23:00")
    assert set(down["basis"]) == {"nwp"} and down["fallback"].all()
    assert rmse(down) < min(rmse(down, "nwp"), 0.6 * rmse(down, "reference"))
    older = issued("2023-06-01T05:00Z", "2023-06-01T12:00")
    assert set(older["basis"]) == {"measurements+nwp"} and older["nwp_age_minutes"].min() > 16 * 60
    none = issued("2023-06-02T00:00Z", "2023-06-05T12:00")
    assert set(none["basis"]) == {"measurements"} and none["fallback"].all()
    assert none["nwp"].isna().all() and rmse(none) < 1.25 * rmse(none, "reference")


@pytest.mark.parametrize(("start", "hours"), [("2023-02-20", 23), ("2023-09-25", 25)])
def test_tomorrow_is_the_whole_next_local_day(start, hours, tmp_path):
    table = train(tmp_path, weather(start=start), "climatology", **TOMORROW)
    local = table[["issue_time", "start"]].apply(lambda times: times.dt.tz_convert("Europe/Berlin"))
    assert set(local["start"].dt.date - local["issue_time"].dt.date) == {pd.Timedelta("1D")}
    assert set(table.groupby("issue_time").size()) == {24, hours}


def test_late_measurements_hold_for_references_and_for_the_fit(tmp_path):
    frame, keys = weather(), {"split__test_start": "2023-05-01T00:00Z", "model__transforms": []}
    table = train(tmp_path, frame, "persistence", data__delay="3h", **keys).query("zenith < 50")
    known = frame.set_index("time")["ghi"][table["issue_time"] - 3 * HOUR]
    np.testing.assert_allclose(table["forecast"], known, atol=1e-6)
    assert '"trained_until": "2023-04-30T21:00:00+00:00"' in (tmp_path / "run.json").read_text()


@pytest.mark.parametrize(
    ("model", "keys", "fix"),
    [("nwp", {}, "data.nwp"), ("ar", {"horizon": "tomorrow"}, "issue_at=")],
)
def test_what_is_missing_is_named(model, keys, fix, tmp_path):
    with pytest.raises(HeliocastError, match=fix):
        train(tmp_path, weather(), model, **keys)


@pytest.mark.parametrize(
    ("words", "has_nwp", "raw"),
    [
        ("", True, 3),
        ("", False, 0),
        ("model.covariates=false", True, 0),
        ("model.transforms=[transmissivity]", True, 0),
    ],
)
def test_a_member_has_settings_for_when_it_reads_weather_forecasts(words, has_nwp, raw):
    job = compose_job(["model=best", *words.split()]).for_inputs(has_nwp)
    members = job.config["model"]["members"]
    assert sum(member["transforms"] == ["standardise"] for member in members) == raw
    assert not any("with_nwp" in member for member in members)


def test_a_member_without_quantiles_moves_the_crowded_ones_least():
    levels = tuple(np.arange(1, 10) / 10)
    blend = Blend.__new__(Blend)
    skewed = np.r_[700, 1000 - 1000 * (1 - np.array(levels)) ** 2]
    answers = skewed[None, None], np.full((1, 1, 10), 600.0)
    blend.members = [SimpleNamespace(predict=lambda *_, each=each: each) for each in answers]
    blend.weights, blend.task = np.ones(2), SimpleNamespace(nwp=True, quantiles=levels)
    shifts = blend.predict(None, None)[0, 0] - skewed
    assert shifts[0] == -50 == pytest.approx(shifts[1:].mean())
    assert shifts[2] < -60 and -20 < shifts[-1] < 0


def test_an_empty_list_of_variables_is_ghi_alone_and_is_saved(tmp_path):
    runs = forecast_runs(days=20, hours=60)
    runs["temp_air"] = (10 + runs["ghi"] / 50).round()
    frame = weather(days=20, step="1h")
    keys = {"model__trees": 5, "model__leaf_examples": 5}
    empty = with_runs(tmp_path / "empty", "gbm", frame, runs, data__nwp_columns=[], **keys)
    alone = with_runs(tmp_path / "alone", "gbm", frame, runs.drop(columns="temp_air"), **keys)
    np.testing.assert_array_equal(empty["forecast"], alone["forecast"])
    (station,) = load_engine(tmp_path / "empty/model").stations
    assert station.source.nwp_columns == ()
