"""The contract with `nearby`: no site's later values matter, and live repeats the backtest."""

import logging

import numpy as np
import pandas as pd
import pytest
from fleets import meters, write_fleet
from runs import QUICK

import heliocast
from heliocast.data.reader import Reader
from heliocast.forecast.forecaster import load

CUT = pd.Timestamp("2023-04-27T10:00Z")
DELAYS = {"a": "0min", "b": "2h", "c": "1h"}
VALUES = ["forecast", "q10", "q90"]
MODELS = {
    "lstm": {},
    "ar": {},
    "gbm": {"model.trees": 10, "model.leaf_examples": 10},
    "lasso": {"model.alpha": 0.001},
}


def three_plants():
    return {name: frame for name, frame in meters(days=30).items() if name in DELAYS}


def with_delays(folder, frames):
    return write_fleet(folder, frames, **{name: {"delay": DELAYS[name]} for name in DELAYS})


def train(sites, model, **settings):
    settings = QUICK | {"nearby": "100km", "split.test_start": "2023-04-25"} | settings
    folder = sites.parent / f"{model} {settings['nearby']}"
    return heliocast.train(None, model, settings=settings, folder=folder, sites=sites)


def with_total(run):
    total = pd.read_parquet(run.folder / "portfolio.parquet")
    return pd.concat([run.forecasts, total], ignore_index=True)


def issued_at(table, site, time=CUT):
    return table.loc[(table["site"] == site) & (table["issue_time"] == time), VALUES].to_numpy()


@pytest.mark.parametrize("model", MODELS)
def test_no_later_value_of_any_site_matters_and_live_repeats_the_backtest(model, tmp_path):
    settings = MODELS[model] | {"quantiles": [0.1, 0.9], "portfolio": "all"}
    frames = three_plants()
    run = train(with_delays(tmp_path / "whole", frames), model, **settings)

    for name, frame in frames.items():
        frame.loc[frame["time"] > CUT - pd.Timedelta(DELAYS[name]), "power"] *= 0.5
    sites = with_delays(tmp_path / "altered", frames)
    backtest = with_total(run)
    again = with_total(train(sites, model, **settings))
    known = backtest["issue_time"] <= CUT
    np.testing.assert_allclose(again.loc[known, VALUES], backtest.loc[known, VALUES], atol=1e-6)

    for name, live in run.forecaster.issue({"sites": sites}, [*DELAYS, "all"], CUT):
        np.testing.assert_allclose(live.table[VALUES], issued_at(backtest, name), atol=1e-3)

    # The run's delay is that of its slowest site, but a neighbour counts as of its own.
    frames["a"].loc[frames["a"]["time"] == CUT, "power"] *= 0.2
    live = run.forecaster.forecast(sites=with_delays(tmp_path / "cloud", frames), site="c", at=CUT)
    assert model == "gbm" or not np.allclose(live[VALUES], issued_at(backtest, "c"), atol=1e-3)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return write_fleet(tmp_path_factory.mktemp("fleet"), meters(days=40))


@pytest.fixture(scope="module")
def run(sites):
    return train(sites, "ar", quantiles=[0.1, 0.9])


def test_a_site_learns_from_the_one_that_sees_its_clouds_first(sites, run):
    def rmse(each):
        return each.metrics.query("split == 'test' and site == 'c' and lead_minutes == 60")["rmse"]

    assert rmse(run).item() < 0.9 * rmse(train(sites, "ar", nearby=None)).item()


def test_sites_that_are_issued_together_are_read_once(sites, run, monkeypatch):
    reads = []
    read = Reader.read

    def counted(self, *arguments, **keys):
        reads.append(self.source.name)
        return read(self, *arguments, **keys)

    monkeypatch.setattr(Reader, "read", counted)
    for name, forecast in load(run.folder).issue({"sites": sites}, ["b", "d"], CUT):
        np.testing.assert_allclose(
            forecast.table[VALUES], issued_at(run.forecasts, name), atol=1e-3
        )
    assert sorted(reads) == list("abcde")


def test_a_neighbour_that_is_down_or_unreadable_counts_as_absent(run, tmp_path):
    def forecast(frames, **changes):
        sites = write_fleet(tmp_path, frames, **changes)
        return run.forecaster.forecast(sites=sites, site="c", at=CUT)

    frames = meters(days=40)
    absent = forecast({name: frame for name, frame in frames.items() if name != "b"})
    assert not absent.attrs["warnings"]
    pd.testing.assert_frame_equal(forecast(frames, b={"path": "gone.csv"}), absent)
    frames["b"].loc[frames["b"]["time"] > CUT - pd.Timedelta("12h"), "power"] = 0
    pd.testing.assert_frame_equal(forecast(frames), absent, atol=1e-4)

    alone = run.forecaster.forecast(frames["c"], site="c", at=CUT)
    assert [warning["kind"] for warning in alone.attrs["warnings"]] == ["no_neighbours"]
    assert not alone["fallback"].any()


def test_nearby_is_never_dropped_in_silence(sites, caplog):
    for distance, message in [("200", "not a distance"), ("900m", "No two sites")]:
        with pytest.raises(heliocast.HeliocastError, match=message):
            train(sites, "ar", nearby=distance)
    with caplog.at_level(logging.WARNING):
        train(sites, "cliper")
    assert "nearby is not used" in caplog.text


def test_a_regression_on_few_issue_times_loses_little_with_a_silent_neighbour(tmp_path):
    frames = meters(days=80)
    frames["b"].loc[frames["b"]["time"] > "2023-05-20T00:00Z", "power"] = np.nan
    sites = write_fleet(tmp_path, frames)
    settings = {"issue_at": "11:00", "horizon": "tomorrow", "split.test_start": "2023-05-20"}

    def rmse(nearby):
        metrics = train(sites, "ar", nearby=nearby, **settings).metrics
        return metrics.query("split == 'test' and site == 'all'")["rmse"].iloc[-1]

    assert rmse("100km") < 1.08 * rmse(None)
