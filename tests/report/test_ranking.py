"""Seeds, names, the score that ranks, the reference and units."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.metrics import score_table
from heliocast.evaluate.summary import lead_table
from heliocast.report.comparison.charts import all_charts
from heliocast.report.comparison.compare import compare
from heliocast.report.comparison.contenders import GivenTable

pytestmark = pytest.mark.filterwarnings("error")


def pooled(table, score="rmse"):
    return score_table(table)[score].iloc[-1]


@pytest.fixture
def two_arms(tmp_path, make_table, write_run):
    """Two windows with three seeds each. Gives each window's tables."""
    tables = {}
    for window, noise in ((4, 30), (8, 40)):
        tables[window] = [make_table("net", noise, window + seed) for seed in range(3)]
        for seed, table in enumerate(tables[window]):
            settings = {"model": "net", "model.window": window, "model.epochs": 3, "seed": seed}
            name = f"net epochs=3 window={window} seed={seed}"
            write_run(tmp_path / f"{window}/{seed}", table.assign(run=name), settings)
    return tables


def test_seeds_are_one_entry_with_a_mean_and_a_spread(two_arms, compared):
    result = compared()
    board = result.tables["leaderboard"]
    assert board[["run", "seeds"]].to_numpy().tolist() == [["net window=4", 3], ["net window=8", 3]]
    for score in ("rmse", "mae", "skill"):
        values = [pooled(table, score) for table in two_arms[4]]
        found = board.loc[0, [score, f"{score}_sd"]]
        assert list(found) == pytest.approx([np.mean(values), np.std(values, ddof=1)])
    tests = result.tables["pairs"].query("lead_minutes == 'all'")
    assert list(tests["p"]) == pytest.approx([board["p_best"][1]])
    assert list(result.tables["by_lead"]["all"]) == list(board["rmse"])
    assert set(result.tables["sweep"]["setting"]) == {"model.window"}
    curve = all_charts(result)["leads"]["rmse_by_lead"][0].series[0]
    np.testing.assert_allclose(curve.high - curve.y, result.tables["leads"]["rmse_sd"][:3])


@pytest.mark.parametrize("text", ["net window=8", "net epochs=3 window=8 seed=1", "8/0"])
def test_any_run_can_be_the_reference(two_arms, compared, tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    result = compared(reference=text)
    best, reference = (np.mean([pooled(table) for table in two_arms[arm]]) for arm in (4, 8))
    assert list(result.tables["leaderboard"]["skill"]) == pytest.approx([1 - best / reference, 0])
    assert "better than net window=8, which is a real gain" in result.verdict
    box = all_charts(result)["sweep"]["sweep_model_window"][-1]
    assert box.baseline == ("net window=8", pytest.approx(reference))


def test_a_reference_outside_the_runs_is_added(tmp_path, make_table, write_run):
    runs = [write_run(tmp_path / name, make_table(name, len(name) * 20)) for name in ("a", "bb")]
    result = compare([str(runs[0])], reference=str(runs[1]))
    assert list(result.tables["leaderboard"]["skill"]) == pytest.approx([0.5, 0])


def test_the_runs_own_reference_is_the_best_of_its_model(compared, make_table):
    tables = [make_table(name, noise) for name, noise in (("a", 10), ("p 1", 50), ("p 2", 40))]
    result = compared(*tables, settings={"score.reference": "p"})
    assert result.reference == "p 2"
    assert compared(reference="cliper").reference == "CLIPER"


def test_a_missing_reference_of_the_runs_is_noted(compared, make_table):
    result = compared(make_table(), settings={"score.reference": "persistence"})
    assert result.reference == "CLIPER"
    assert "persistence, is not among them" in result.cautions[0]


def test_the_runs_own_score_ranks_and_is_tested(compared, make_table):
    steady = make_table("steady").eval("forecast = observed + 20")
    spiky = make_table("spiky", 0)
    spiky.loc[spiky["end"].dt.hour == 12, "forecast"] += 110
    result = compared(steady, spiky, settings={"score.rank_by": "mae"})
    assert result.verdict.startswith("spiky is the best of 2 runs with an MAE of 10.0 W/m²")
    assert (
        result.tables["pairs"].loc[0, "dm"] < 0 < result.tables["pairs"].loc[0, "rmse_difference"]
    )
    assert compared(rank_by="rmse").featured == ["steady", "spiky"]
    screen = compared(rank_by="lnq_r")
    assert "LNQ-R" in screen.formats.screen_text(screen.tables["leaderboard"])


def test_runs_without_the_score_come_last(compared, make_table):
    result = compared(make_table("point", 5), make_table("band", band=True), rank_by="crps")
    assert result.featured == ["band", "point"]
    assert "no CRPS come last: point" in result.cautions[0]


@pytest.mark.parametrize("seed", range(6))
def test_verdict_p_value_and_interval_give_one_answer(compared, make_table, seed):
    days = 5 + 3 * seed
    result = compared(*(make_table(f"m{n}", 55 + n, seed + n, days=days) for n in range(3)))
    leads = result.tables["leads"]
    holds_zero = (leads["skill_low"] <= 0) & (leads["skill_high"] >= 0)
    assert holds_zero.equals(leads["p_reference_holm"] >= 0.05)
    board = result.tables["leaderboard"]
    shown = {column.heading: column.cells[0] for column in result.formats.columns(board)}
    assert shown["p vs reference"].lstrip("<") + ")" in result.verdict
    assert ("within chance" in result.verdict) == (board["p_reference_holm"][0] >= 0.05)


def test_validation_on_different_rows_picks_nothing(tmp_path, make_table, write_run):
    for name, noise, error in (("ar", 20, 90), ("persistence", 40, 50)):
        table = make_table(name, noise)
        write_run(tmp_path / name, table, validation_rmse=error, validation_rows=name)
    cautions = compare([str(tmp_path)]).cautions
    assert cautions == ["The runs were validated on different rows, so validation picks no winner."]


def test_a_run_that_is_left_out_is_described_by_its_own_rows(compared, make_table):
    odd = [make_table("long", step="30min", days=9), make_table("short", step="30min", days=2)]
    left_out = compared(*odd, *map(make_table, "abc")).tables["left_out"].set_index("run")["reason"]
    assert "2024-03-20 to 2024-03-28" in left_out["long"]
    assert "2024-03-20 to 2024-03-21" in left_out["short"]


def test_skill_against_the_weather_forecast(compared, make_table):
    table = make_table().eval("nwp = observed + 50")
    table.loc[:99, "nwp"] = np.nan
    result = compared(table, make_table("without", 40))
    skills = result.tables["leaderboard"]["skill_nwp"]
    assert skills[0] == pytest.approx(pooled(table, "skill_nwp"))
    assert skills[1] == pytest.approx(0.2, abs=0.05)
    assert f"{100 * skills[0]:.1f} % better than the raw weather forecast." in result.verdict
    with pytest.raises(HeliocastError, match="missing on some rows"):
        compared(reference="nwp")


def test_plants_of_any_size_score_as_irradiance_does(tmp_path, make_table, write_run, as_power):
    tables = [make_table(site=site) for site in ("balcony", "farm")]
    power = pd.concat(map(as_power, tables, (0.6, 9000)))
    runs = write_run(tmp_path / "ghi", pd.concat(tables)), write_run(tmp_path / "power", power)
    ghi, plants = (compare([str(run)]) for run in runs)
    for name, shares in {
        "leaderboard": ["skill", "skill_low", "p_reference", "mape"],
        "ramps": ["ramps", "calls", "csi"],
    }.items():
        pd.testing.assert_frame_equal(plants.tables[name][shares], ghi.tables[name][shares])
    assert plants.tables["leaderboard"]["rmse"][0] == pytest.approx(pooled(power))
    assert " % of the peak, " in plants.verdict
    assert plants.excerpt["decimals"] == [4, 0]
    with pytest.raises(HeliocastError, match="it is in kW, not in W/m²"):
        compare(list(map(str, runs)))


def test_daily_totals_are_scored_on_the_days_that_all_have(tmp_path, make_table, write_run):
    days = pd.date_range("2024-03-21", periods=10, tz="UTC")
    totals = pd.DataFrame({"site": "home", "issue_time": days, "day": days.strftime("%Y-%m-%d")})
    totals = totals.assign(observed=5.0, unit="kWh/m2", days_ahead=0)
    for name, errors in {"a": [9] + [0.5] * 9, "b": [np.nan] + [1] * 9, "old": None}.items():
        folder = write_run(tmp_path / name, make_table(name))
        if errors:
            totals.assign(forecast=np.add(errors, 5)).to_parquet(folder / "totals.parquet")
    table = compare([str(tmp_path)]).tables["totals"].query("days_ahead == 0")
    assert table[["run", "n", "rmse"]].to_numpy().tolist() == [["a", 9, 0.5], ["b", 9, 1]]


def test_a_live_forecast_with_observations_added_is_reported(tmp_path, make_table):
    table = make_table()
    live = table.assign(scored=False, zenith=np.where(table["scored"], 50, 95))
    live.to_csv(tmp_path / "live.csv")
    assert compare([str(tmp_path)]).tables["leaderboard"]["n"][0] == table["scored"].sum()


def test_a_table_in_memory_is_compared_with_its_zones_and_notes(make_table):
    table = make_table().drop(columns=["run", "model"]).assign(basis="nwp")
    before = table.copy()
    given = GivenTable("live", table, Path("forecasts.db"), {"home": "Asia/Tokyo"}, ["One gap."])
    result = compare([], given=[given])
    assert (result.featured, result.cautions) == (["live"], ["One gap."])
    assert result.excerpt["zones"] == ["Asia/Tokyo"]
    pd.testing.assert_frame_equal(table, before)


def test_a_run_that_equals_the_reference_is_the_reference(compared, make_table):
    tables = [make_table("gbm", 55), make_table("nwp", 80, seed=1)]
    result = compared(*tables, make_table("cliper").eval("forecast = reference"))
    board = result.tables["leaderboard"].set_index("run")
    pair = result.tables["pairs"].query("run == 'gbm' and against == 'cliper'").iloc[0]
    assert result.reference == "cliper"
    assert board.loc["cliper", "p_best"] == board.loc["gbm", "p_reference_holm"] == pair["p"]
    assert result.verdict.lower().count("cliper") == 1

    by_mae = compared(rank_by="mae")
    assert by_mae.verdict.lower().count("cliper") == 1
    assert "; by MAE, it is clearly ahead of nwp" in by_mae.verdict
    screen = by_mae.formats.screen_text(by_mae.tables["leaderboard"])
    assert "p vs reference (RMSE)" in screen and "p vs best (MAE)" in screen


def test_validation_skill_is_against_one_reference(tmp_path, make_table, write_run):
    tables = {"long": make_table("long", 30), "short": make_table("short", 40)}
    tables["short"]["reference"] = tables["short"]["observed"] + 200
    for name, table in tables.items():
        write_run(tmp_path / name, table, validation_rmse=pooled(table))
    result = compare([str(tmp_path)], rank_by="skill")
    board = result.tables["leaderboard"]
    assert list(board["validation_skill"]) == pytest.approx(list(board["skill"]))
    assert "Validation picks" not in " ".join(result.cautions)


def test_the_share_of_fallback_rows_is_said(compared, make_table):
    tables = [make_table("a", 20), make_table("b", 30), make_table("c", 40)]
    for table, every in zip(tables, (1, 2), strict=False):
        table["fallback"] = table["end"].dt.day % every == 0
    result = compared(*tables)
    assert "On 100 % of the rows, a fallback forecast stood in for it." in result.verdict
    assert result.cautions == ["A fallback forecast stood in on a share of the rows of b (50 %)."]
    assert pooled(tables[1], "fallback") == pytest.approx(0.5)
    assert "On 50 % of the scored rows" in lead_table(score_table(tables[1]))
    assert "fallback" not in lead_table(score_table(tables[2]))


@pytest.mark.parametrize(("second_start", "days"), [("2024-07-01", 14), ("2024-03-04", 10)])
def test_test_periods_are_pooled_like_sites(tmp_path, make_table, write_run, second_start, days):
    for window in (2, 8):
        for site in "xy":
            for start, error in (("2024-03-01", 10), (second_start, 20)):
                name = f"net split.test_start={start} window={window}"
                table = make_table(name, site=site, days=7, first=start)
                table["forecast"] = table["observed"] + error * window
                settings = {"model": "net", "model.window": window, "split.test_start": start}
                write_run(tmp_path / f"{name} {site}", table, settings)
    result = compare([str(tmp_path)])
    board = result.tables["leaderboard"]
    assert list(board["run"]) == ["net window=2", "net window=8"]
    assert f"{days} days in 2 test periods" in result.scope
    assert board["mae"][0] == pytest.approx(2 * (7 * 20 + (days - 7) * 10) / days)
    assert set(result.tables["sweep"]["setting"]) == {"model.window"}
    assert ("overlap" in " ".join(result.cautions)) == (days < 14)


def test_plants_of_another_step_get_advice(tmp_path, make_table, write_run, as_power):
    for run, site, step in (("a", "roof", "1h"), ("b", "roof", "1h"), ("a", "farm", "30min")):
        table = as_power(make_table(run, site=site, step=step), 4.0)
        write_run(tmp_path / site / run, table, step=step)
    result = compare([str(tmp_path)])
    assert "data.step=1h" in result.tables["left_out"]["reason"][0]
