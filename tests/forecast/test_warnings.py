"""A live forecast says what it rests on."""

import json
import logging
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from failing import failed
from predicting import NOON, backtest, kinds, predict, saved
from runs import train
from synthetic import weather

import heliocast
from heliocast.cli.main import main
from heliocast.forecast.forecaster import load

DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
HEALTHY = weather(step="15min")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, HEALTHY, "ar", quantiles=[0.1, 0.9])
    return folder


def test_healthy_data_and_an_empty_night_raise_no_warning(run):
    model = heliocast.load(run)
    assert not kinds(model.forecast(HEALTHY, at=NOON))
    by_day = HEALTHY[HEALTHY["ghi"] > 0]
    assert not kinds(model.forecast(by_day, at="2023-05-08T01:00Z"))


@pytest.mark.parametrize(
    ("fault", "kind", "cause"),
    [("dead", "dead", "dead"), (0.001, "dead scale", "scale"), ("early", "clock", "clock")],
)
def test_a_failing_sensor_is_named_and_not_trusted(run, tmp_path, capsys, fault, kind, cause):
    path = saved(failed(HEALTHY, fault, NOON - 4 * DAY), tmp_path / "latest.csv")
    table = predict(run, path)
    assert cause in capsys.readouterr().err
    assert table["fallback"].all() and (table["forecast"] > 0.4 * table["clear_sky"]).all()
    assert kinds(heliocast.load(run).forecast(path)) & set(kind.split())


def test_a_fault_that_is_long_over_is_not_repeated(run):
    frame = failed(HEALTHY, "dead", NOON - 20 * DAY, NOON - 17 * DAY)
    assert "dead" in kinds(heliocast.load(run).forecast(frame, at=NOON - 16 * DAY))
    assert not kinds(heliocast.load(run).forecast(frame, at=NOON))


def test_no_other_column_is_taken_for_the_trained_one(run, tmp_path, capsys):
    path = saved(HEALTHY.rename(columns={"ghi": "ghi_std"}), tmp_path / "latest.csv")
    assert main(["predict", f"run={run}", f"data.path={path}"]) == 2
    assert "data.ghi" in capsys.readouterr().err


@pytest.mark.parametrize("harm", ["absent", "absurd"])
def test_a_bad_input_column_is_a_gap_with_a_warning(tmp_path, capsys, harm):
    frame = weather()
    frame["temp_air"] = (10 + frame["ghi"] / 80 + np.sin(frame.index / 7)).round(1)
    train(tmp_path, frame, "lasso", data__past=["temp_air"])
    recent = frame["time"] > NOON - 6 * HOUR
    bad = frame.assign(temp_air=frame["temp_air"].mask(recent, 6553.5))
    gap = frame.assign(temp_air=frame["temp_air"].mask(recent | (harm == "absent")))
    expected = predict(tmp_path, saved(gap, tmp_path / "gap.csv"))
    capsys.readouterr()
    bad = bad.drop(columns="temp_air") if harm == "absent" else bad
    table = predict(tmp_path, saved(bad, tmp_path / "bad.csv"))
    assert "temp_air" in capsys.readouterr().err
    np.testing.assert_allclose(table["forecast"], expected["forecast"])


@pytest.mark.parametrize("harm", ["future", "quote"])
def test_one_bad_line_costs_that_line(run, tmp_path, capsys, harm):
    path = saved(HEALTHY, tmp_path / "latest.csv")
    lines = path.read_text().splitlines()
    if harm == "future":
        lines.append(f"{NOON + 30 * DAY},500")
    else:
        lines[200] = lines[200].replace(",", ',"')
    path.write_text("\n".join(lines) + "\n")
    table = predict(run, path)
    assert {"future": "2023-06-07", "quote": "201"}[harm] in capsys.readouterr().err
    assert table["issue_time"][0] == NOON
    np.testing.assert_allclose(table["forecast"], backtest(run, NOON)["forecast"], atol=0.01)


def test_a_short_file_is_told_the_history_that_its_model_reads(tmp_path, capsys):
    frame = weather()
    short = saved(frame[frame["time"] > NOON - 3 * HOUR], tmp_path / "short.csv")
    train(tmp_path / "long", frame, "mlp", model__epochs=1)
    train(tmp_path / "brief", frame, "persistence")
    capsys.readouterr()
    predict(tmp_path / "brief", short)
    assert "Warning" not in capsys.readouterr().err
    predict(tmp_path / "long", short)
    assert "begin 3h before the issue time, but this model reads 15d" in capsys.readouterr().err
    enough = saved(frame[frame["time"] > NOON - 15 * DAY], tmp_path / "enough.csv")
    table = predict(tmp_path / "long", enough)
    assert "Warning" not in capsys.readouterr().err
    expected = backtest(tmp_path / "long", NOON)["forecast"]
    np.testing.assert_allclose(table["forecast"], expected, atol=0.01)


@pytest.mark.parametrize(
    ("keys", "punctual", "late", "day"),
    [
        ({"issue_at": "10:00"}, "10:05", "09:45", "2023-05-07"),
        ({"data__step": "1d"}, "00:10", "18:00", "2023-05-08"),
    ],
)
def test_a_daily_model_says_which_day_it_is_for(tmp_path, capsys, keys, punctual, late, day):
    train(tmp_path, weather(start="2023-03-01", days=71), **keys)
    words = ["predict", f"run={tmp_path}", f"data.path={tmp_path / 'site.csv'}"]
    capsys.readouterr()
    assert main([*words, f"at=2023-05-08T{punctual}"]) == 0
    assert "Warning" not in capsys.readouterr().err
    assert main([*words, f"at=2023-05-08T{late}"]) == 0
    printed = capsys.readouterr()
    assert f"for {day}" in printed.out and f"its forecast for {day}" in printed.err


def test_old_data_are_called_stale_at_night_too(run, capsys):
    table = predict(run, run / "site.csv", "at=2025-05-10T22:00Z")
    assert not table["forecast"].any() and "731d old" in capsys.readouterr().err


def test_a_site_table_cannot_change_the_clear_sky(run, tmp_path, capsys):
    (tmp_path / "sites.csv").write_text(f"name,path,clear_sky\nsite,{run / 'site.csv'},bird\n")
    model = heliocast.load(run)
    table = model.forecast(sites=tmp_path / "sites.csv", at=NOON)
    np.testing.assert_allclose(table["clear_sky"], backtest(run, NOON)["clear_sky"], atol=0.01)
    predict(run, run / "site.csv", "data.clear_sky=bird")
    assert "trained with data.clear_sky=ineichen" in capsys.readouterr().err


def test_a_plant_that_faces_the_pole_is_told_the_convention(run, capsys):
    predict(run, run / "site.csv", "pv.kwp=5", "pv.tilt=30", "pv.azimuth=0")
    assert capsys.readouterr().err.count("clockwise from north") == 1


def test_lateness_within_the_delay_is_no_warning(tmp_path):
    frame = weather()
    train(tmp_path, frame, "ar", data__delay="2h")
    model, on_time = heliocast.load(tmp_path), frame[frame["time"] <= NOON - 2 * HOUR]
    table = model.forecast(on_time)
    assert table["issue_time"][0] == NOON and not kinds(table)
    assert (table["data_age_minutes"] == 120).all()
    np.testing.assert_allclose(table["forecast"], backtest(tmp_path, NOON)["forecast"], atol=0.01)
    assert kinds(model.forecast(on_time, at=NOON + HOUR)) == {"stale", "fallback"}


def test_warnings_and_totals_are_plain_data(run, tmp_path):
    table = heliocast.load(run).forecast(HEALTHY[HEALTHY["time"] < NOON], at="2023-05-08T17:00Z")
    assert kinds(table) == {"stale", "fallback"} and table.attrs["totals"][0]["day"] == "2023-05-08"
    pd.concat([table, table]).to_parquet(tmp_path / "both.parquet")
    attrs = json.loads(json.dumps(table.attrs, allow_nan=False))
    assert pd.read_parquet(tmp_path / "both.parquet").attrs == attrs


def test_threads_share_a_forecaster_that_logs_nothing(run, caplog):
    forecaster, keys = load(run), {"pv": {"kwp": 1, "tilt": 30, "azimuth": 0}}
    times = [NOON - n * HOUR for n in range(4)]
    with caplog.at_level(logging.INFO, "heliocast"), ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda at: forecaster.issue_one(keys, at, frame=HEALTHY), times))
    assert not caplog.records
    for at, issued in zip(times, together, strict=True):
        expected = backtest(run, at)["forecast"]
        np.testing.assert_allclose(issued.table["forecast"], expected, atol=0.01)
        assert [warning.kind for warning in issued.warnings] == ["plant"]
