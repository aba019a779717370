"""What earlier versions saved still opens, and gives the forecasts that it gave."""

import shutil
from pathlib import Path

import make_saved
import make_saved_inputs
import make_saved_layouts
import numpy as np
import pandas as pd
import pytest
from layouts import LAYOUTS
from runs import MODELS

import heliocast
from heliocast.cli.main import main

SAVED = {path.name for path in make_saved.FOLDER.iterdir() if path.is_dir()}
RUNS = Path(__file__).parents[1] / "saved_runs"
SITE_FILE = make_saved.FOLDER / "site.csv"
SWEEP = (
    "train -m model=cliper,ar seed=0,1 data.path=site.csv data.latitude=48.1 data.longitude=11.6 "
    "data.altitude=520 data.local_timezone=Europe/Berlin data.step=1h split.test_length=6d "
    "figures=false hydra.sweep.dir=sweep"
)


def assert_same(table, expected):
    columns = expected.select_dtypes("float").columns.intersection(
        ["forecast", "reference", "q10", "q50", "q90"]
    )
    assert len(expected) and "forecast" in columns
    np.testing.assert_allclose(table[columns], expected[columns], atol=0.01)


@pytest.mark.parametrize("name", sorted(SAVED | set(MODELS)))
def test_a_stored_model_forecasts_as_it_did(name):
    folder = make_saved.FOLDER / name
    table = heliocast.load(folder).forecast(SITE_FILE, at=make_saved.AT)
    assert not table["fallback"].any()
    assert_same(table, pd.read_csv(folder / "expected.csv"))


@pytest.mark.parametrize("model", make_saved_layouts.MODELS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_stored_model_of_any_layout_forecasts_as_it_did(layout, model):
    folder = make_saved_layouts.FOLDER / layout
    forecaster = heliocast.load(folder / model)
    for site, expected in pd.read_csv(folder / model / "expected.csv").groupby("site"):
        keys = {"at": expected["issue_time"].iloc[0], **LAYOUTS[layout].weather_runs(folder)}
        assert_same(forecaster.forecast(folder / f"{site}.csv", site=site, **keys), expected)


def assert_every_column(table, path):
    expected = pd.read_csv(path)
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False, atol=0.01)


@pytest.mark.parametrize("name", make_saved_inputs.MODELS)
def test_a_stored_model_with_a_plugin_runs_or_a_delay_forecasts_as_it_did(name):
    table = make_saved_inputs.forecast(name)
    assert_every_column(table, make_saved_inputs.FOLDER / name / "expected.csv")
    assert not any("stored_plugins" in each["message"] for each in table.attrs["warnings"])


def test_a_stored_model_gives_the_totals_that_it_gave():
    totals = pd.DataFrame(make_saved_inputs.forecast("nwp").attrs["totals"])
    assert_every_column(totals, make_saved_inputs.FOLDER / "nwp/totals.csv")


def test_a_stored_folder_of_fetched_runs_gives_the_forecast_that_it_gave():
    table = make_saved_inputs.forecast("nwp", nwp="fetched")
    assert (table["nwp_age_minutes"] == 9 * 60).all()
    assert_every_column(table, make_saved_inputs.FOLDER / "fetched.csv")


def test_a_stored_run_forecasts_as_its_backtest_did():
    backtest, at = pd.read_parquet(RUNS / "run/forecasts.parquet"), make_saved.AT
    live = heliocast.load(RUNS / "run").forecast(SITE_FILE, at=at)
    assert_same(live, backtest[backtest["issue_time"] == at])


def test_stored_runs_and_sweeps_are_reported(tmp_path):
    assert main(["report", f"runs={RUNS}", f"out={tmp_path}/report.html"]) == 0
    board = pd.read_csv(tmp_path / "report_tables/leaderboard.csv")
    assert set(board["model"]) == {"mlp", "ar", "cliper"}
    assert board.loc[board["model"] == "cliper", "rmse"].round(1).eq(122.4).all()


def test_a_stored_sweep_resumes_without_doing_its_jobs_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RUNS / "sweep", "sweep")
    shutil.copy(SITE_FILE, "site.csv")
    assert main(SWEEP.split()) == 0
    assert capsys.readouterr().out.count("(done before)") == 4


@pytest.mark.parametrize("name", ["lstm", "gbm", "blend"])
def test_released_models_of_real_data_forecast_as_they_did(name, shared):
    for release in (shared / "released").iterdir():
        expected = pd.read_csv(release / f"{name}.csv")
        forecaster, at = heliocast.load(release / name), expected["issue_time"].iloc[0]
        assert_same(forecaster.forecast(shared / "data/temixco.csv", at=at), expected)
