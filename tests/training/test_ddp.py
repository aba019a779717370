from pathlib import Path

import pandas as pd
import pytest
from commands import diary, move_to, train

from heliocast.training.hydra.job import Job
from heliocast.training.trainer import NetworkTrainer

COMMAND = "model=watched model.epochs=1 model.refit=false"


def rows(rank):
    return [row for line in diary(f"rank{rank}") for row in line.split()[1:]]


def test_two_processes_train_on_disjoint_batches_and_write_one_table(tmp_path, monkeypatch, capfd):
    move_to(tmp_path, monkeypatch)
    assert train(f"{COMMAND} hydra.run.dir=one") == 0
    everything = set(rows(0))
    Path("diary.txt").unlink()
    assert train(f"{COMMAND} trainer.devices=2 trainer.strategy=ddp hydra.run.dir=two") == 0
    shares = rows(0) + rows(1)
    assert len(rows(0)) == len(rows(1)) == len(everything) // 2
    assert len(set(shares)) == len(shares) and set(shares) <= everything
    one, two = (pd.read_parquet(f"{name}/forecasts.parquet") for name in ("one", "two"))
    same = ["issue_time", "end", "observed", "fallback"]
    assert one[same].equals(two[same]) and two["forecast"].notna().all()
    assert "GLOBAL_RANK" not in capfd.readouterr().err


@pytest.mark.parametrize(
    ("keys", "strategy"),
    [({"devices": 2}, "ddp_spawn"), ({"devices": "auto"}, None), ({"devices": "1"}, None)],
)
def test_processes_are_spawned_only_for_several_devices(keys, strategy, tmp_path):
    job = Job("run", "lstm", {"trainer": {"accelerator": "cpu", **keys}})
    trainer = NetworkTrainer(job, tmp_path, tmp_path)
    assert trainer.keys.get("strategy") == strategy
