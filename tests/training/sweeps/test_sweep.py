import gc
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from commands import diary, records, statuses, train, words
from runs import pooled
from synthetic import weather

from heliocast.data.reader import Reader
from heliocast.forecast.engine import Engine

SWEEP = "-m hydra.sweep.dir=out"


def site_table(*names):
    rows = [f"{name},{name}.csv,48.1,11.6" for name in names]
    Path("sites.csv").write_text("\n".join(["name,path,latitude,longitude", *rows]))


def test_a_failed_job_is_recorded_and_the_rest_are_ranked_by_validation(capsys):
    # Dull in the test period alone, so that the two periods disagree on the best level.
    frame = weather()
    frame.loc[frame["time"] > "2023-04-29", "ghi"] *= 0.4
    frame.to_csv("site.csv", index=False)
    assert train(f"{SWEEP} model=constant model.level=0.3,2,0.7 split.test_start=2023-04-29") == 1
    ranking = pd.read_csv("out/ranking.csv")
    assert ranking["run"].tolist() == ["constant level=0.7", "constant level=0.3"]
    assert ranking["test_rmse"].is_monotonic_decreasing
    for row in ranking.itertuples():
        own = pooled(Path("out", row.folders), "validation").loc["all"]
        assert (row.validation_rmse, row.validation_n) == pytest.approx((own["rmse"], own["n"]))
    [failure] = pd.read_csv("out/failures.csv").itertuples()
    assert (failure.run, failure.error) == ("constant level=2", "ZeroDivisionError: rigged")
    assert "Traceback" in Path("out", failure.folder, "train.log").read_text()
    out, err = capsys.readouterr()
    assert [line[:5] for line in out.splitlines()[1:4]] == ["[1/3]", "[2/3]", "[3/3]"]
    assert "rigged" in out and "Traceback" not in out + err and "different rows" not in out
    assert len(set(err.splitlines())) == len(err.splitlines())


def test_a_key_that_one_model_lacks_fails_that_job_alone():
    assert train(f"{SWEEP} model=cliper,constant model.level=0.5") == 1
    assert statuses("out") == {"constant level=0.5": "finished"}
    assert "model.level is not a key" in Path("out/failures.csv").read_text()


def test_a_widened_grid_reuses_its_jobs_and_reads_the_file_once():
    assert train(f"{SWEEP} model=constant model.level=0.5,0.7") == 0
    Path("site.csv").rename("moved.csv")
    with patch.object(Reader, "read", autospec=True, side_effect=Reader.read) as load:
        assert (
            train(
                f"{SWEEP} model=constant model.level=0.4,0.7,0.6,0.5 data.site=site "
                "data.path=moved.csv"
            )
            == 0
        )
    assert diary() == [f"constant {level}" for level in (0.5, 0.7, 0.4, 0.6)]
    assert load.call_count == 1 and len(pd.read_csv("out/ranking.csv")) == 4


def test_other_data_make_another_job_and_lost_results_are_made_again():
    assert train(f"{SWEEP} model=constant") == 0
    [first] = records("out")
    (first / "metrics.csv").unlink()
    assert train(f"{SWEEP} model=constant") == 0
    before = (first / "forecasts.parquet").read_bytes()
    weather(seed=1).to_csv("site.csv", index=False)
    assert train(f"{SWEEP} model=constant") == 0
    assert len(diary()) == 3 and len(records("out")) == 2
    assert (first / "forecasts.parquet").read_bytes() == before


def test_sites_are_pooled_and_a_mended_one_joins_in(capsys):
    site_table("a", "b")
    weather(days=50, seed=1).to_csv("b.csv", index=False)
    command = f"{SWEEP} model=cliper,constant data.sites=sites.csv data.site=a,b"
    assert train(command) == 1
    weather().to_csv("a.csv", index=False)
    assert train(command) == 0
    assert len(records("out")) == 4 and not Path("out/failures.csv").exists()
    ranking = pd.read_csv("out/ranking.csv").set_index("run")
    table = pd.concat(map(pd.read_parquet, Path("out").glob("constant-*/forecasts.parquet")))
    errors = table[["forecast", "reference"]].sub(table["observed"], axis=0)[table["scored"]]
    rmse = np.sqrt((errors**2).mean())
    assert ranking["jobs"].to_dict() == {"cliper": 2, "constant": 2}
    assert ranking.loc["constant", ["test_rmse", "test_skill"]].tolist() == pytest.approx(
        [rmse["forecast"], 1 - rmse["forecast"] / rmse["reference"]]
    )
    assert "different rows" not in capsys.readouterr().out


def test_no_job_stays_in_memory():
    gc.collect()
    assert train(f"{SWEEP} model=constant,watched seed=1,2") == 0
    assert not [each for each in gc.get_objects() if type(each) is Engine and each.seed in (1, 2)]


def test_it_says_when_validation_rows_differ(capsys):
    assert train(f"{SWEEP} model=persistence split.validation_length=3d,5d") == 0
    assert "different rows" in capsys.readouterr().out
    assert pd.read_csv("out/ranking.csv")["validation_skill"].is_monotonic_decreasing


@pytest.mark.parametrize(("typed", "length"), [("", "4d"), ("split.validation_length=5d", "5d")])
def test_histories_are_ranked_on_the_same_rows(typed, length, capsys):
    command = f"{SWEEP} model=ar split.train_length=1d,20d,null score.rank_by=skill {typed}"
    assert train(command) == 0
    assert "different rows" not in capsys.readouterr().out
    ranking = pd.read_csv("out/ranking.csv")
    assert ranking["run"].iloc[-1] == "ar split.train_length=1d"
    assert ranking["validation_n"].nunique() == 1
    for config in Path("out").glob("*/config.yaml"):
        assert f"validation_length: {length}" in config.read_text()


def test_a_killed_sweep_ends_with_each_job_done_once_and_as_if_unbroken():
    command = "model=constant,watched,climatology horizon=90min,1h"
    saving_every_epoch = (
        "from heliocast.training import callbacks; callbacks.SECONDS_APART = 0; "
        "from heliocast.cli.main import run_and_exit; run_and_exit()"
    )
    killed = subprocess.run(
        [sys.executable, "-c", saving_every_epoch, *words(f"{SWEEP} {command}")],
        env=os.environ | {"RIGGED_SIGNAL": "SIGKILL"},
        capture_output=True,
    )
    assert killed.returncode == -signal.SIGKILL
    assert statuses("out")["watched horizon=1h"] == "running"
    assert train(f"{SWEEP} {command}") == 1
    assert statuses("out") == {
        f"{model} horizon={horizon}": status
        for model in ("constant", "watched", "climatology")
        for horizon, status in {"90min": "failed", "1h": "finished"}.items()
    }
    assert diary("constant") == ["constant 0.7"]
    batches = len(diary("rank"))
    assert train("model=watched horizon=1h hydra.run.dir=unbroken") == 0
    unbroken = len(diary("rank")) - batches
    assert unbroken <= batches < unbroken + 15  # at most the broken epoch was repeated
    [resumed] = Path("out").glob("watched-*/forecasts.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet(resumed), pd.read_parquet("unbroken/forecasts.parquet"), check_exact=True
    )


def test_an_interrupted_sweep_stops_and_shows_what_it_has(monkeypatch, capsys):
    monkeypatch.setenv("RIGGED_SIGNAL", "SIGINT")
    assert train(f"{SWEEP} model=cliper,watched,constant") == 130
    assert statuses("out") == {"cliper": "finished", "watched": "interrupted"}
    out, err = capsys.readouterr()
    assert "Ranking" in out and "hydra.sweep.dir=" in err
