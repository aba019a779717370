"""`portfolio=`: the total in a backtest and live, and its range when plants come and go."""

from copy import copy

import numpy as np
import pandas as pd
import pytest
from fleets import REGIONS, meters, write_fleet
from runs import QUICK

import heliocast
from heliocast.cli.main import main
from heliocast.forecast.portfolio import PlantSums

TEST_START = pd.Timestamp("2023-06-10T00:00Z")
AT = pd.Timestamp("2023-06-20T09:00Z")
DAYS = 130
VALUES = ["forecast", "q10", "q90"]


def train(sites, portfolio, **settings):
    settings = {"quantiles": [0.1, 0.9], "horizon": "3h", "portfolio": portfolio} | settings
    settings |= QUICK | {"split.test_start": TEST_START.isoformat()}
    return heliocast.train(None, "ar", settings=settings, folder=sites.parent / "run", sites=sites)


def total_of(run, name="portfolio"):
    return pd.read_parquet(run.folder / f"{name}.parquet")


def coverage(rows):
    return rows["observed"].between(rows["q10"], rows["q90"]).mean()


def predict(run, sites, *words):
    return main(["predict", f"run={run.folder}", f"data.sites={sites}", f"at={AT}", *words])


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return write_fleet(tmp_path_factory.mktemp("fleet"), meters(DAYS))


@pytest.fixture(scope="module")
def run(sites):
    return train(sites, "all", nearby="100km")


def test_the_total_is_the_plants_sum_and_its_range_is_its_own(run):
    keys = ["issue_time", "end"]
    total = total_of(run).query("scored").set_index(keys)
    summed = run.forecasts.groupby(keys)[[*VALUES, "observed"]].sum().loc[total.index]
    np.testing.assert_allclose(total[["forecast", "observed"]], summed[["forecast", "observed"]])
    assert list(total_of(run)) == [*run.forecasts, "plants"]
    assert coverage(summed) > 0.88
    assert total.groupby("lead_minutes").apply(coverage).between(0.74, 0.86).all()


def test_large_errors_under_a_low_sun_do_not_widen_the_days_range(run):
    table = run.forecasts.copy()
    errors = table["observed"] - table["forecast"]
    table["observed"] += 9 * errors.abs().where(table["zenith"] > 80, 0)
    portfolio = copy(run.forecaster.engine.portfolio)
    portfolio.assign("all", portfolio.groups)
    sums = PlantSums(portfolio.groups)
    sums.add(table, total_of(run, "totals"))
    portfolio.fit(sums)

    total = portfolio.forecast(sums, max_zenith=85)[0].query("scored")
    assert coverage(total.query("zenith < 80")) == pytest.approx(0.8, abs=0.02)
    assert coverage(total.query("zenith > 80")) == pytest.approx(0.8, abs=0.05)


def test_each_group_has_a_total_by_day(tmp_path):
    sites = write_fleet(tmp_path, meters(DAYS))
    run = train(sites, "region", horizon="tomorrow", issue_at="11:00")
    total = total_of(run, "portfolio_totals").astype({"site": str}).set_index(["site", "day"])
    plants = total_of(run, "totals")
    summed = plants.groupby([plants["site"].map(REGIONS), "day"])["forecast"].sum()
    np.testing.assert_allclose(total["forecast"], summed[total.index])
    assert total.groupby("site")["plants"].max().to_dict() == {"east": 3, "west": 2}
    assert 0.65 < coverage(total.dropna(subset="observed")) < 0.95


def test_predict_repeats_the_backtest_and_archives_what_was_bid(run, sites, tmp_path):
    out, days, archive = (tmp_path / name for name in ("total.parquet", "days.csv", "bids.db"))
    words = [f"portfolio_out={out}", f"portfolio_totals={days}", f"archive={archive}"]
    assert predict(run, sites, *words, f"out={tmp_path / 'plants.csv'}") == 0

    expected = total_of(run).query("issue_time == @AT")[VALUES]
    bid = heliocast.read_archive(archive).query("site == 'all'")
    by_name = run.forecaster.forecast(sites=sites, site="all", at=AT)
    for table in (pd.read_parquet(out), bid, by_name):
        np.testing.assert_allclose(table[VALUES], expected, atol=0.01)
    plants = pd.read_csv(tmp_path / "plants.csv").groupby("end")["forecast"].sum()
    np.testing.assert_allclose(plants, expected["forecast"], atol=0.01)


def test_a_total_that_cannot_be_given_is_refused(run, sites, tmp_path, capsys):
    words = ["data.site=a", f"data.path={sites.parent / 'a.csv'}"]
    assert predict(run, sites, *words, f"portfolio_out={tmp_path / 'total.csv'}") == 2
    assert "without data.path" in capsys.readouterr().err
    with pytest.raises(heliocast.HeliocastError, match="region"):
        train(sites, "regoin")


def test_a_plant_that_cannot_be_read_stays_in_the_total(run, tmp_path, capsys):
    sites = write_fleet(tmp_path, meters(DAYS), d={"path": "gone.csv"})
    assert predict(run, sites, f"portfolio_out={tmp_path / 'total.csv'}") == 3
    assert "The data of d cannot be read" in capsys.readouterr().err
    total = pd.read_csv(tmp_path / "total.csv")
    whole = total_of(run).query("issue_time == @AT")
    assert set(total["plants"]) == {5}
    assert (total["q90"] - total["q10"]).iloc[0] > (whole["q90"] - whole["q10"]).iloc[0]


def test_the_range_holds_while_plants_are_silent_or_down(tmp_path):
    frames = meters(DAYS + 50)
    time = frames["a"]["time"]
    test_day = (time - TEST_START).dt.days
    is_silent = (test_day >= 0) & (test_day % 12).between(0, 3)
    is_down = (test_day >= 0) & (test_day % 12).between(6, 9)
    frames["b"].loc[is_down, "power"] = 0
    truth = pd.concat(frames.values()).groupby("time")["power"].sum()
    frames["d"] = frames["d"][~is_silent]

    total = total_of(train(write_fleet(tmp_path, frames), "all", horizon="2h"))
    total = total.assign(observed=total["end"].map(truth)).query("zenith < 85")
    for case in (is_silent, is_down):
        assert 0.72 < coverage(total[total["issue_time"].isin(time[case])]) < 0.88


def test_a_plant_that_begins_in_the_test_period_joins_the_total(tmp_path, caplog):
    frames = meters(DAYS)
    for name, day in {"d": "2023-06-11", "e": "2023-08-07"}.items():
        frames[name] = frames[name][frames[name]["time"] > f"{day}T00:00Z"]
    sites = write_fleet(tmp_path, frames)
    run = train(sites, "all", nearby="100km", horizon="2h")
    assert "too new to learn from: d, e" in caplog.text

    total = total_of(run)
    plants = total.groupby("issue_time")["plants"].max()
    assert set(plants[:"2023-06-17"]) == {3} and set(plants["2023-06-19":]) == {4}
    summed = run.forecasts.groupby(["issue_time", "end"])["forecast"].sum()
    np.testing.assert_allclose(total["forecast"], summed)
    of_plants = coverage(run.forecasts.query("scored"))
    assert coverage(total.query("scored and plants == 4")) == pytest.approx(of_plants, abs=0.04)

    del frames["e"]
    live = run.forecaster.forecast(sites=write_fleet(tmp_path, frames), site="all", at=AT)
    np.testing.assert_allclose(live[VALUES], total.query("issue_time == @AT")[VALUES], rtol=0.01)


def test_a_total_names_the_plants_that_are_down_or_new(tmp_path):
    frames = meters(days=81)
    old_plants = {name: frames[name] for name in "abc"}
    run = train(write_fleet(tmp_path / "old", old_plants), "all", horizon="1h")
    frames["b"].loc[frames["b"]["time"] > AT - pd.Timedelta("2D"), "power"] = 0
    total = run.forecaster.forecast(sites=write_fleet(tmp_path, frames), site="all", at=AT)
    warnings = {each["kind"]: each["message"] for each in total.attrs["warnings"]}
    assert list(warnings) == ["outage", "new_site"]
    assert "at b," in warnings["outage"] and "d, e" in warnings["new_site"]
    with pytest.raises(heliocast.HeliocastError, match=r"is a total.*data\.sites"):
        run.forecaster.forecast(site="all")
