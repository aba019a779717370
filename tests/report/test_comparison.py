import json

import numpy as np
import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.metrics import score_table
from heliocast.report.comparison.compare import compare

pytestmark = pytest.mark.filterwarnings("error")


def test_runs_are_scored_on_their_common_rows(compared, make_table):
    good = make_table("good", 20, band=True)
    poor = make_table("poor", 40, seed=1, leads=2)[100:].sample(frac=1, random_state=0)
    result = compared(poor, good)
    common = good.merge(poor[["end", "lead_minutes"]])
    expected = score_table(common).query("site == 'all'")
    leads = result.tables["leads"].query("run == 'good'")
    names = ["n", "rmse", "mae", "mape", "skill", "pinball", "coverage"]
    np.testing.assert_allclose(leads[names], expected[names])
    assert (leads["rmse_low"] < leads["rmse"]).all()
    assert (leads["skill_high"] > leads["skill"]).all()
    assert list(result.tables["leaderboard"]["run"]) == ["good", "poor"]
    assert result.verdict.endswith(
        "a real gain (p < 0.001); it is clearly ahead of poor (p < 0.001)."
    )
    assert "poor has the fewest" in result.cautions[0]
    assert (result.tables["pairs"]["dm"] < -5).all()
    shares = result.tables["reliability"]["share_below"]
    assert list(shares) == pytest.approx([0.1, 0.9], abs=0.04)


@pytest.mark.parametrize(
    ("noises", "days", "words"),
    [
        ([30, 30], 20, "could be chance"),
        ([90], 20, "worse than CLIPER, so it is not worth using"),
        ([60], 20, "within chance"),
        ([30], 3, "a test of 3 days is too short"),
    ],
)
def test_the_verdict_claims_no_more_than_it_knows(compared, make_table, noises, days, words):
    tables = [make_table(f"m{seed}", noise, seed, days=days) for seed, noise in enumerate(noises)]
    assert words in compared(*tables).verdict


def test_sites_of_one_setting_are_one_contender(tmp_path, make_table, write_run):
    for site, error in (("x", 30), ("y", 40)):
        for run in ("a", "b"):
            table = make_table(run, site=site)
            write_run(tmp_path / site / run, table, {"data.site": site}, validation_rmse=error)
    result = compare([str(tmp_path)])
    board = result.tables["leaderboard"]
    assert list(board["n"]) == [2 * table["scored"].sum()] * 2
    assert list(board["validation_rmse"]) == pytest.approx([np.sqrt(1250)] * 2)
    assert list(result.tables["site"]["site"][:2]) == ["x", "y"]
    assert "sweep" not in result.tables


def test_namesakes_are_told_apart_and_a_run_named_twice_counts_once(
    tmp_path, make_table, write_run
):
    for folder, seed in (("one", 0), ("two", 1), ("three", 1)):
        write_run(tmp_path / folder, make_table(), {"seed": seed})
    result = compare([str(tmp_path), str(tmp_path / "*/forecasts.parquet")])
    seeds = result.tables["leaderboard"].set_index("run")["seeds"]
    assert seeds.to_dict() == {"a (one)": 2, "a (two)": 1}


def test_broken_jobs_are_listed(tmp_path, make_table, write_run):
    table = make_table()
    write_run(tmp_path / "0", table)
    write_run(tmp_path / "1", table, status="failed", error="singular matrix")
    write_run(tmp_path / "2", table, status="running")
    (write_run(tmp_path / "3", table) / "run.json").write_text(json.dumps([1]))
    (write_run(tmp_path / "4", table) / "forecasts.parquet").write_bytes(b"PAR1")
    write_run(tmp_path / "5", table.assign(scored=False))
    reasons = " | ".join(compare([str(tmp_path)]).tables["left_out"]["reason"])
    for words in ("singular matrix", "not finished", "damaged", "cannot be read", "no daylight"):
        assert words in reasons


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"step": "30min"}, "step differs"),
        ({"first": "2024-06-01"}, "2024-06-01 to 2024-06-20"),
        ({"site": "away"}, "site away"),
    ],
)
def test_runs_that_are_not_comparable(tmp_path, compared, make_table, write_run, change, words):
    with pytest.raises(HeliocastError, match=f"(?s)not comparable.*{words}"):
        compared(make_table("odd", **change), make_table("a"))
    write_run(tmp_path / "third", make_table("b"))
    result = compared()
    assert sorted(result.featured) == ["a", "b"]
    assert words in result.tables["left_out"]["reason"][0]


def test_other_observations_are_not_comparable(compared, make_table):
    with pytest.raises(HeliocastError, match="observations differ"):
        compared(make_table("a"), make_table("b").eval("observed = observed * 1.2"))


def test_a_few_disputed_rows_are_dropped_and_the_best_reference_serves(compared, make_table):
    first, second = make_table("a"), make_table("b")
    second.loc[second.index[second["scored"]][:3], "observed"] += 50
    result = compared(first, second.eval("reference = observed + 10"))
    assert result.tables["leaderboard"]["n"][0] == first["scored"].sum() - 3
    assert result.reference_scores["rmse"]["all"] == pytest.approx(10)
    assert "disagree on 3 rows" in " ".join(result.cautions)
    assert "that of b" in " ".join(result.cautions)


@pytest.mark.parametrize("name", ["vendor.csv", "vendor.csv.gz", "vendor.parquet"])
def test_a_bare_table_in_local_time_matches_a_run(tmp_path, compared, make_table, name):
    table = make_table()
    bare = pd.DataFrame({"forecast": table["observed"] + 7})
    for column in ("issue_time", "end"):
        bare[column] = table[column].dt.tz_convert("Europe/Berlin").dt.as_unit("s")
    (bare.to_parquet if "parquet" in name else bare.to_csv)(tmp_path / name)
    best = compared(table).tables["leaderboard"].iloc[0]
    assert (best["run"], best["n"]) == ("vendor", table["scored"].sum())
    assert best["rmse"] == pytest.approx(7)


def test_a_table_alone_says_what_was_assumed(tmp_path, make_table):
    table = pd.concat([make_table("001", site="NA"), make_table("b", 50, site="NA")])
    table = table[["model", "site", "end", "lead_minutes", "forecast", "observed"]]
    table.assign(end=table["end"].dt.tz_localize(None)).to_csv(tmp_path / "t.csv")
    result = compare([str(tmp_path / "t.csv")])
    assert result.featured == ["001", "b"]
    for words in ("read as UTC", "night rows", "No table has a reference", "at NA are in UTC"):
        assert words in " ".join(result.cautions)


def test_hours_and_skies_are_local(compared, make_table):
    table = make_table()
    local = (table["end"] - pd.Timedelta("30min")).dt.tz_convert("Australia/Brisbane")
    index = np.array([0.2, 0.6, 1.0])[local.dt.day % 3]
    table["observed"] = index * table["clear_sky"]
    table["forecast"] = table["observed"] + 100 * index
    table["reference"] = table["observed"] + local.dt.hour
    tables = compared(table, timezone="Australia/Brisbane").tables
    assert list(tables["sky"].query("run == 'a'")["mbe"]) == pytest.approx([20, 60, 100])
    hours = tables["hour"].query("run == 'CLIPER'")
    assert list(hours["mbe"]) == pytest.approx(list(hours["hour"]))
    assert list(tables["month"].query("run == 'a'")["month"]) == ["Mar", "Apr"]


def test_foresight_catches_every_ramp_and_persistence_none(compared, make_table):
    table = make_table()
    index = table.eval("observed / clear_sky").groupby(table["end"]).first()
    persistence = index.reindex(table["issue_time"]).fillna(0).to_numpy() * table["clear_sky"]
    result = compared(make_table("seer", 0), table.assign(forecast=persistence))
    ramps = result.tables["ramps"].query("lead_minutes == 60").set_index("run")
    assert list(ramps.loc[["seer", "a"], "caught"]) == [1, 0]
    assert list(ramps.loc[["seer", "a"], "calls"]) == [20, 0]  # a tenth of 10 changes a day


def test_day_ahead_profiles_are_one_curve(compared, make_table):
    table = make_table(noise=0, leads=1)
    table["issue_time"] = table["start"].dt.floor("D") - pd.Timedelta("4h")
    table["lead_minutes"] = (table["end"] - table["issue_time"]) // pd.Timedelta("1min")
    result = compared(table)
    assert [len(chart) for chart in result.excerpt["observed"]] == [table["scored"].sum()]
    assert result.tables["ramps"].loc[0, ["ramps", "caught"]].tolist() == [20, 1]


def test_local_days_across_a_clock_change(compared, make_table):
    edges = pd.date_range("2024-03-20", periods=21, tz="Europe/Berlin").tz_convert("UTC")
    table = make_table(leads=1).query("scored")[:20].drop(columns="lead_minutes")
    table = table.assign(issue_time=edges[:-1], start=edges[:-1], end=edges[1:])
    result = compared(table.eval("forecast = observed + 100"), timezone="Europe/Berlin")
    assert "20 days from 2024-03-20 to 2024-04-08, step 1d, 1 d ahead" in result.scope
    assert result.tables["leaderboard"]["mae_kwh_m2"][0] == pytest.approx(2.395)
    assert "hour" not in result.tables


def test_a_sweep_gives_boxes_and_names_the_choice_of_validation(tmp_path, make_table, write_run):
    for window in (10, 2):
        for bias in (1, 2, 3, 4, 50):
            table = make_table(f"m {window} {bias}").eval(f"forecast = observed + {window + bias}")
            settings = {"model.window": window, "model.bias": bias, "seed": 0}
            write_run(
                tmp_path / f"{window}/{bias}", table, settings, validation_rmse=60 + window - bias
            )
    result = compare([str(tmp_path)])
    boxes = result.tables["sweep"].query("lead_minutes == 'all'")
    assert list(boxes["value"]) == ["2", "10", "1", "2", "3", "4", "50"]
    assert list(boxes.iloc[0, 3:-1]) == pytest.approx([5, 3, 3, 4, 5, 6, 6, 52])
    assert "Validation picks m 2 50, which ranks 9" in result.cautions[0]
    assert "m 2 50" in result.featured


def test_a_long_period_is_cut_in_the_chart_alone(compared, make_table, monkeypatch):
    monkeypatch.setattr("heliocast.report.comparison.curves.MAX_VALUES", 600)
    table = make_table()
    result = compared(table)
    latest = table.query("scored and lead_minutes == 60")["observed"][-50:]
    assert result.excerpt["is_cut"]
    assert result.excerpt["observed"][0] == list(latest.round())
    assert result.tables["leaderboard"]["n"][0] == table["scored"].sum()
