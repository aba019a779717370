from pathlib import Path

import pandas as pd
import pytest
from commands import diary, records, statuses, train
from joblib import cpu_count
from joblib.externals.loky import get_reusable_executor

SWEEP = "-m hydra.sweep.dir=out model=constant"


@pytest.fixture(autouse=True)
def no_thread_limit(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


def threads():
    return max(record.get("threads", 1) for record in records("out").values())


def test_joblib_outlives_a_dead_worker_and_shares_the_cores():
    command = f"{SWEEP} hydra/launcher=joblib hydra.launcher.n_jobs=2"
    try:
        assert train(f"{command} model.level=0.5,2,3,0.7") == 1
    finally:
        get_reusable_executor().shutdown()
    failures = pd.read_csv("out/failures.csv")
    assert failures["run"].tolist() == ["constant level=2", "constant level=3"]
    assert "rigged" in failures["error"][0] and "died" in failures["error"][1]
    assert len(pd.read_csv("out/ranking.csv")) == 2 and threads() <= max(cpu_count() // 2, 1)
    done = diary()
    assert train(f"{SWEEP} model.level=0.5,0.7") == 0 and diary() == done


def test_submitit_reports_a_lost_job_and_collects_the_others(capsys, monkeypatch):
    Path("job_notes.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Note(Callback):\n"
        "    def on_job_end(self, config, **others):\n"
        "        open('ended.txt', 'a').write(str(config.model.level))\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    # submitit gives a network drive 15 s to show the lost job's result.
    monkeypatch.setattr("submitit.Job._results_timeout_s", 1)
    keys = "+hydra.callbacks.note._target_=job_notes.Note logger=null model.level=3,0.7"
    assert train(f"{SWEEP} hydra/launcher=submitit_local {keys}") == 1
    assert Path("ended.txt").read_text() == "0.7"
    assert statuses("out") == {"constant level=3": "failed", "constant level=0.7": "finished"}
    assert "[2/2] constant level=0.7: validation RMSE" in capsys.readouterr().out
    assert threads() == 1
