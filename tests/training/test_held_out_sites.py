"""Sites that a model has not seen: held out of a run, and live."""

import lightning
import numpy as np
import pandas as pd
import pytest
from fleets import meters, write_fleet
from layouts import LYON, QUIET, Layout
from synthetic import MUNICH, site_keys

import heliocast
from heliocast import HeliocastError
from heliocast.core.sun import Site

# Nearer to Lyon than to Munich, and in another time zone than both.
PLYMOUTH = Site("plymouth", 50.4, -4.1, 20.0, "Europe/London")
THREE = Layout((MUNICH, LYON, PLYMOUTH), settings={"split.test_sites": ["plymouth"]})
QUANTILES = {"quantiles": [0.1, 0.9]}
AT = pd.Timestamp("2023-04-18 10:00Z")
VALUES = ["forecast", "q10", "q90", "reference"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return THREE.train(tmp_path_factory.mktemp("three"), "mlp", settings=QUANTILES)


def test_the_model_is_the_one_that_the_other_sites_give_alone(run, tmp_path):
    settings = QUANTILES | {"split.test_length": "0d"}
    alone = Layout((MUNICH, LYON)).train(tmp_path, "mlp", settings=settings)
    [arrays] = (run.folder / "model").glob("*.npz")  # named by their hash
    assert (alone.folder / "model" / arrays.name).exists()
    assert list(run.forecaster.stations) == ["munich", "lyon"]


def test_the_whole_of_a_held_out_site_is_tested_and_no_other(run):
    assert list(run.forecasts["site"].cat.categories) == ["plymouth"]
    assert run.forecasts["issue_time"].nunique() == 20 * 24 + 1
    sites = run.metrics.groupby("split")["site"].agg(set)
    assert sites["test"] == {"plymouth", "all"} and sites["validation"] == {"munich", "lyon", "all"}


def test_a_new_site_is_forecast_live_as_in_the_backtest_with_a_warning(run):
    path = run.folder.parent / "plymouth.csv"
    live = run.forecaster.forecast(path, at="2023-04-18 11:00", **site_keys(PLYMOUTH))
    expected = run.forecasts.query("issue_time == @AT")
    np.testing.assert_allclose(live[VALUES], expected[VALUES], atol=1e-3)
    [warning] = live.attrs["warnings"]
    assert warning["kind"] == "new_site" and "as it would lyon, 842 km" in warning["message"]

    with pytest.raises(HeliocastError, match=r"For a new site, give data\.latitude"):
        run.forecaster.forecast(path, site="plymouth")
    with pytest.raises(HeliocastError, match="forecasts irradiance"):
        run.forecaster.forecast(path, power="ghi", unit="kW", **site_keys(PLYMOUTH))


def test_with_a_date_the_test_is_later_than_the_training_too(tmp_path):
    settings = {"split.test_start": "2023-04-15T00:00Z", "split.refit_every": "4d"}
    run = THREE.train(tmp_path, "ar", settings=settings)
    issued = run.forecasts.query("lead_minutes == 60")["issue_time"]
    assert issued.tolist() == list(pd.date_range("2023-04-15", "2023-04-21", freq="h", tz="UTC"))
    assert run.forecaster.provenance.trained_until.startswith("2023-04-19")


def test_a_held_out_plant_has_its_neighbours_and_no_later_peak(tmp_path):
    def forecasts(folder, frames):
        settings = QUIET | {"split.test_sites": ["c"], "nearby": "100km"}
        sites = write_fleet(folder, frames)
        return heliocast.train(None, "ar", settings=settings, folder=folder / "run", sites=sites)

    frames = {name: frame for name, frame in meters(days=20).items() if name in "abc"}
    run = forecasts(tmp_path / "first", frames)
    assert run.forecasts["issue_time"].min().day == 8
    expected = run.forecasts.query("issue_time == @AT")
    live = run.forecaster.forecast(sites=tmp_path / "first/sites.csv", site="c", at=AT)
    np.testing.assert_allclose(live["forecast"], expected["forecast"], rtol=0.01)

    frames["c"].loc[frames["c"]["time"] > "2023-04-15", "power"] *= 1.2
    changed = forecasts(tmp_path / "second", frames)
    before, after = (
        each.forecasts.query("issue_time < '2023-04-15 00:00Z'") for each in (run, changed)
    )
    pd.testing.assert_frame_equal(before[["forecast", "peak"]], after[["forecast", "peak"]])


def test_a_trainer_of_ones_own_predicts_the_held_out_site(run):
    data = heliocast.SolarDataModule(settings=THREE.settings, sites=run.folder.parent / "sites.csv")
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False)
    tables = trainer.predict(heliocast.ForecastModule("mlp", data), data)
    assert set(pd.concat(tables)["site"]) == {"plymouth"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"split.test_sites": ["plymuth"]}, "no site of this run.*plymouth"),
        ({"split.test_sites": ["munich", "lyon", "plymouth"]}, "leave others to learn from"),
        ({"split.test_length": "0d"}, "leaves nothing to test"),
        ({"split.refit_every": "2d"}, "Set split.test_start beside"),
    ],
)
def test_mistakes_are_refused(tmp_path, settings, message):
    with pytest.raises(HeliocastError, match=message):
        THREE.train(tmp_path, "cliper", settings=settings)
