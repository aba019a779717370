"""Seeds, scores, names and samples in a sweep."""

import errno
import logging
from pathlib import Path

import pandas as pd
import pytest
from commands import diary, records, train
from runs import pooled

from heliocast.core.files import write_json
from heliocast.evaluate.metrics import score_table
from heliocast.evaluate.totals import score_totals
from heliocast.report.comparison.compare import compare
from heliocast.training.hydra.compose import Composer
from heliocast.training.sweeps.jobs import Label, Outcome, Result
from heliocast.training.sweeps.results import SweepResults
from heliocast.training.sweeps.space import SearchSpace
from heliocast.training.sweeps.sweep import JobFolders

SWEEP = "-m hydra.sweep.dir=out"


def outcome(entry, rmse, seed=0, site="", unit="W/m2"):
    scores = {"n": 10, "rmse": rmse, "skill": 0.1}
    label = Label(f"{entry} seed={seed}", entry, site)
    return Outcome(1, label, "folder", Result(scores, scores, unit, unit))


def stems():
    return sorted(folder.name.rpartition("-")[0] for folder in records("out"))


def test_seeds_are_one_entry_with_a_mean_and_a_spread(capsys):
    levels = "model.level='${oc.decode:0.${seed}}'"
    assert train(f"{SWEEP} model=constant {levels} seed=5,6,9 name=mine score.rank_by=mae") == 0
    [row] = pd.read_csv("out/ranking.csv").to_dict("records")
    mae = pd.Series([pooled(folder, "validation").loc["all", "mae"] for folder in records("out")])
    assert (row["run"], row["seeds"], row["jobs"], mae.nunique()) == ("mine", 3, 3, 3)
    assert [row["validation_mae"], row["validation_mae_sd"]] == pytest.approx(
        [mae.mean(), mae.std()]
    )
    assert list(row)[:9] == [
        *("rank", "run", "jobs", "validation_n", "validation_rmse", "validation_skill"),
        *("test_rmse", "test_skill", "folders"),
    ]
    assert f"{mae.mean():.1f} ± {mae.std():.1f}" in capsys.readouterr().out
    assert stems() == [f"mine-seed={seed}" for seed in (5, 6, 9)]


def test_another_score_ranks_the_finished_jobs_anew():
    orders = {}
    for score in ("rmse", "mape", "mbe"):
        assert train(f"{SWEEP} model=constant model.level=0.4,0.6,0.8 score.rank_by={score}") == 0
        orders[score] = tuple(pd.read_csv("out/ranking.csv")["folders"])
        own = [pooled(Path("out", name), "validation").loc["all", score] for name in orders[score]]
        assert own == sorted(own, key=abs)
    assert len(diary()) == 3 and len(set(orders.values())) > 1


def test_units_are_never_ranked_together():
    jobs = [outcome("a", 90), outcome("a", 0.52, unit="kW"), outcome("b", 0.41, unit="kW")]
    results = SweepResults(jobs, "rmse")
    assert results.table[["rank", "run", "unit"]].to_numpy().tolist() == [
        *([1, "a", "W/m2"], [1, "b", "kW"], [2, "a", "kW"])
    ]
    assert "0.410" in results.text() and "Errors are in kW" in results.text()
    assert "different rows" not in results.text()


def test_runs_without_the_score_are_ordered_by_rmse():
    results = SweepResults([outcome("a", 90), outcome("b", 80)], "crps")
    assert results.table["run"].tolist() == ["b", "a"] and "needs quantiles" in results.text()


def test_a_seed_that_lacks_a_site_is_left_out_of_the_mean():
    jobs = [outcome("a", 90, site="x"), outcome("a", 90, site="y"), outcome("a", 10, 1, "x")]
    table = SweepResults([outcome("b", 50, site="x"), *jobs], "rmse").table
    assert table[["run", "seeds", "validation_rmse"]].to_numpy().tolist() == [
        *(["a", 1, 90], ["b", 1, 50])
    ]


def test_callbacks_and_loggers_can_be_swept():
    assert train(f"{SWEEP} model=cliper callbacks=null,stock logger=null,csv") == 0
    assert stems() == [
        f"cliper-callbacks={callbacks}-logger={logger}"
        for callbacks in ("null", "stock")
        for logger in ("csv", "null")
    ]


def test_a_sample_is_seeded_grows_and_keeps_every_site():
    def drawn(count, seed):
        space = SearchSpace(composer, ["data.site=x,y", *(f"+{key}=range(1000)" for key in "abcd")])
        space.sample(count, seed)
        jobs = list(map(tuple, space))
        assert len(set(jobs)) == len(jobs) == space.size == 2 * count
        return set(jobs)

    composer = Composer()
    assert drawn(5, 0) == drawn(5, 0) != drawn(5, 1) and drawn(5, 0) < drawn(50, 0)
    assert len({job[1:] for job in drawn(50, 0)}) == 50
    assert all(len({job[axis] for job in drawn(50, 0)}) > 40 for axis in (1, 4))


def test_a_sample_of_a_grid_beyond_the_limit_runs(capsys):
    grid = "model=constant model.level=range(0.1,0.9,0.0002) score.max_zenith=range(70,85,0.01)"
    assert train(f"{SWEEP} {grid} sample=2") == 0
    assert len(records("out")) == 2 and "2 jobs, drawn from 6,000,000" in capsys.readouterr().out


def test_names_reach_the_tables_and_the_folders():
    assert train(f"{SWEEP} model=constant model.level=0.5,0.7 name=../at${{model.level}}") == 0
    assert stems() == ["_at0.5", "_at0.7"]
    assert set(pd.read_csv("out/ranking.csv")["run"]) == {"../at0.5", "../at0.7"}
    assert train("model=constant name=Zürich,roof") == 0
    [folder] = records("outputs")
    assert folder.name.endswith("_Zürich_roof")
    assert set(pd.read_parquet(folder / "forecasts.parquet")["run"]) == {"Zürich,roof"}


def test_jobs_whose_short_hashes_agree_keep_apart():
    first, second = "abcdef000001", "abcdef000002"
    folder = JobFolders(Path("out")).claim("ar", first)
    write_json(folder / "run.json", {"identity": first})
    folders = JobFolders(Path("out"))
    assert folders.claim("ar", second).name == f"ar-{second}"
    assert folders.claim("ar window=3", first) == folder == Path("out/ar-abcdef")


def test_a_full_disk_at_the_first_log_line_is_one_message(monkeypatch, capsys):
    def full(handler):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("heliocast.training.record._LogFile.flush", full)
        assert train("model=cliper hydra.run.dir=out/run") == 2
    error = capsys.readouterr().err
    assert "No space left" in error and "Traceback" not in error
    assert not logging.getLogger("heliocast").handlers


def test_without_a_test_period_the_command_shows_validation_and_the_models_end(monkeypatch, capsys):
    def run_job(job, folder):
        rows = pd.DataFrame({"forecast": [3.0, 7.0], "observed": 4.0, "days_ahead": 1})
        write_json(folder / "run.json", {"trained_until": "2023-05-11T02:00:00+02:00"})
        totals = score_totals(rows.assign(unit="kWh")).assign(split="validation")
        totals.to_csv(folder / "totals_metrics.csv", index=False)
        return score_table(rows.assign(lead_minutes=60)).assign(split="validation")

    monkeypatch.setattr("heliocast.training.run.run_job", run_job)
    assert train("model=cliper") == 0
    out = capsys.readouterr().out
    assert "Validation scores of cliper" in out and "up to 2023-05-11 00:00 UTC" in out
    assert "tomorrow" in out and "kWh a day" in out


def test_skill_is_against_one_reference():
    def job(entry, rmse, reference_rmse):
        scores = {"n": 10, "rmse": rmse, "nrmse": rmse / 400, "skill": 1 - rmse / reference_rmse}
        return Outcome(1, Label(entry, entry, ""), "folder", Result(scores, scores, "rows", "W/m2"))

    table = SweepResults([job("1d", 110, 200), job("60d", 90, 100)], "skill").table
    assert table["run"].tolist() == ["60d", "1d"]
    assert table["validation_skill"].tolist() == pytest.approx([0.1, -0.1])
    assert table["test_skill"].tolist() == pytest.approx([0.1, -0.1])


def test_test_periods_are_one_entry_and_a_new_name_reaches_the_report(capsys):
    assert train("model=constant hydra.run.dir=first") == 0
    last_day = pd.read_parquet("first/forecasts.parquet")["end"].max().normalize()
    starts = ",".join(f"{last_day - pd.Timedelta(days=days):%Y-%m-%d}" for days in (3, 2))
    periods = f"{SWEEP} model=constant split.test_start={starts} split.test_length=1d"
    for name in ("old", "new"):
        assert train(f"{periods} name={name}") == 0
    [row] = pd.read_csv("out/ranking.csv").to_dict("records")
    assert (row["run"], row["periods"], row["sites"], row["seeds"]) == ("new", 2, 1, 1)
    printed = capsys.readouterr().out
    assert "pooled over periods" in printed and "different rows" not in printed
    assert printed.count("done before") == 2
    [entry] = compare(["out"]).tables["leaderboard"].to_dict("records")
    assert (entry["run"], entry["rmse"]) == ("new", pytest.approx(row["test_rmse"], rel=1e-4))
