"""Weather forecast runs in a live forecast."""

import numpy as np
import pandas as pd
import pytest
from failing import meter
from predicting import NOON, ROOF, backtest, kinds, predict, saved
from runs import train
from synthetic import weather
from weather_runs import forecast_runs

import heliocast

HOUR, MINUTE = pd.Timedelta("1h"), pd.Timedelta("1min")
RUNS = forecast_runs(days=40, hours=60, skill=0.8)


def train_with_runs(folder, frame, **keys):
    RUNS.to_csv(folder / "runs.csv", index=False)
    nwp = {"data__nwp": str(folder / "runs.csv"), "data__nwp_delay": "5h"}
    train(folder, frame, "lasso", horizon="6h", **nwp, **keys)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train_with_runs(tmp_path_factory.mktemp("run"), weather())


def test_a_path_a_frame_and_a_site_table_all_repeat_the_backtest(run, tmp_path):
    (tmp_path / "sites.csv").write_text(f"name,path,nwp\nsite,{run}/site.csv,{run}/runs.csv\n")
    model, expected = heliocast.load(run), backtest(run, NOON)
    for table in [
        predict(run, saved(weather(), tmp_path / "latest.csv"), f"data.nwp={run / 'runs.csv'}"),
        model.forecast(weather(), at=NOON, nwp=RUNS),
        model.forecast(sites=tmp_path / "sites.csv", at=NOON),
    ]:
        columns = ["forecast", "nwp", "nwp_age_minutes"]
        np.testing.assert_allclose(table[columns], expected[columns], atol=0.01)
        assert (table["basis"] == "measurements+nwp").all() and not table.attrs.get("warnings")


def test_a_run_fetched_within_the_step_serves_that_step(run):
    fetched = NOON + 7 * MINUTE
    times = pd.date_range(NOON + HOUR, periods=8, freq="h")
    clear = weather(memory=1).set_index("time")["ghi"]
    new = pd.DataFrame({"issue_time": fetched, "time": times, "ghi": clear[times].to_numpy() / 2})
    runs = pd.concat([RUNS.assign(available_time=RUNS["issue_time"] + 5 * HOUR), new])
    runs = runs[runs["issue_time"] <= fetched].fillna({"available_time": fetched})
    model = heliocast.load(run)
    before, after = (model.forecast(weather(), at=NOON + n * MINUTE, nwp=runs) for n in (6, 8))
    assert before["issue_time"][0] == after["issue_time"][0] == NOON
    np.testing.assert_allclose(before["nwp"], backtest(run, NOON)["nwp"], atol=0.01)
    np.testing.assert_allclose(after["nwp"], new["ghi"][:6], atol=0.01)
    assert (after["nwp_age_minutes"] == 0).all()


def test_without_runs_it_warns_and_rests_on_the_measurements(run):
    model = heliocast.load(run)
    for keys in ({}, {"nwp": RUNS[RUNS["issue_time"] < "2023-04-20"]}):
        table = model.forecast(weather(), at=NOON, **keys)
        assert "no_nwp" in kinds(table) and (table["basis"] == "measurements").all()
        assert table["fallback"].all() and (table["forecast"] > 0).all()


@pytest.mark.parametrize("content", ["", "time,ghi\n", "dead"])
def test_without_measurements_it_rests_on_the_runs(run, tmp_path, capsys, content):
    path, frame = tmp_path / "latest.csv", weather()
    path.write_text(content)
    if content == "dead":
        saved(frame.assign(ghi=frame["ghi"].mask(frame["time"] > "2023-05-03", 0)), path)
    table = predict(run, path, f"data.nwp={run / 'runs.csv'}", f"at={NOON}")
    assert (table["basis"] == "nwp").all() and "on the weather forecast" in capsys.readouterr().err
    assert np.corrcoef(table["forecast"], table["nwp"])[0, 1] > 0.9
    assert len(predict(run, path, f"data.nwp={run / 'runs.csv'}")) == 6


def test_a_model_without_runs_takes_only_their_temperature(tmp_path, capsys):
    train(tmp_path, weather())
    RUNS.assign(temp_air=RUNS.index % 3 - 1.0).to_csv(tmp_path / "runs.csv", index=False)
    path = saved(weather(), tmp_path / "latest.csv")
    nwp = [f"data.nwp={tmp_path / 'runs.csv'}", "data.nwp_delay=5h"]
    assert "nwp" not in predict(tmp_path, path, *nwp) and "is ignored" in capsys.readouterr().err
    usual, cold = predict(tmp_path, path, *ROOF), predict(tmp_path, path, *ROOF, *nwp)
    np.testing.assert_array_equal(cold["forecast"], usual["forecast"])
    np.testing.assert_allclose(cold["power_kw"] / usual["power_kw"], 1.08, atol=0.015)


def test_a_power_model_repeats_its_backtest(tmp_path):
    frame = meter(weather())
    train_with_runs(tmp_path, frame, data__power="power", data__unit="kW")
    table = heliocast.load(tmp_path).forecast(frame, at=NOON, nwp=RUNS)
    np.testing.assert_allclose(table["forecast"], backtest(tmp_path, NOON)["forecast"], atol=1e-4)
    assert (table["unit"] == "kW").all() and not kinds(table)
    recent = heliocast.load(tmp_path).forecast(frame[400:], at=NOON, nwp=RUNS)
    assert kinds(recent) == {"short_history"}
    assert "clear-sky curve reads 76d" in recent.attrs["warnings"][0]["message"]
