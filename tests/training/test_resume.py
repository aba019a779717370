import json
import os
import signal
import threading
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest
from commands import diary, move_to, train

from heliocast.forecast.storage import load_engine
from heliocast.training import callbacks as checkpoints
from heliocast.training.record import locked

# The rate is so high that training stops early.
COMMAND = "model=watched model.epochs=12 model.patience=1 model.learning_rate=1"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    move_to(tmp_path, monkeypatch)
    monkeypatch.setattr(checkpoints, "SECONDS_APART", 0)


def train_until_write(number, command):
    """Stop the run in the midst of writing that many files. Gives its exit code."""
    writes = count(1)

    def fsync(descriptor):
        if next(writes) == number:
            os.ftruncate(descriptor, 10)
            raise KeyboardInterrupt

    with patch.object(os, "fsync", fsync):
        return train(command)


def forecasts(folder):
    return pd.read_parquet(Path(folder, "forecasts.parquet"))


def test_a_run_stopped_at_any_write_resumes_to_the_unbroken_result():
    assert train(f"{COMMAND} hydra.run.dir=unbroken") == 0
    batches = diary()
    per_epoch = next(n for n in count(1) if set(batches[0].split()[1:]) & set(batches[n].split()))
    assert len(batches) < 12 * per_epoch
    for number in count(3):
        command = f"{COMMAND} hydra.run.dir=run{number}"
        Path("diary.txt").unlink()
        if train_until_write(number, command) == 0:
            break
        assert train(command) == 0
        assert forecasts(f"run{number}").equals(forecasts("unbroken")), number
        assert len(diary()) < len(batches) + 2 * per_epoch
        assert not Path(f"run{number}/checkpoints").exists()
    assert number > 10


def test_quick_epochs_are_not_all_saved_and_resume_to_the_same_result(monkeypatch):
    assert train(f"{COMMAND} hydra.run.dir=unbroken") == 0
    monkeypatch.setattr(checkpoints, "SECONDS_APART", 3600)
    for number in count(3):
        command = f"{COMMAND} hydra.run.dir=run{number}"
        if train_until_write(number, command) == 0:
            break
        assert train(command) == 0
        assert forecasts(f"run{number}").equals(forecasts("unbroken")), number
    monkeypatch.setattr(checkpoints, "SECONDS_APART", 0)
    assert train_until_write(number, f"{COMMAND} hydra.run.dir=more_writes") == 130


def test_a_stopped_or_mistaken_run_leaves_the_good_results_whole():
    assert train("model=cliper hydra.run.dir=run") == 0
    assert train("model=cliper hydra.run.dir=run horizon=90min") == 2
    assert json.loads(Path("run/run.json").read_text())["status"] == "finished"
    rows = len(forecasts("run"))
    for number in count(1):
        code = train_until_write(number, "model=climatology hydra.run.dir=run")
        assert load_engine("run").model in ("cliper", "climatology")
        assert len(forecasts("run")) == rows
        if code == 0:
            break
    assert number > 5


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_checkpoint_is_set_aside(damage, capsys):
    assert train("model=watched hydra.run.dir=unbroken") == 0
    assert train_until_write(11, "model=watched hydra.run.dir=run") == 130
    for path in Path("run/checkpoints").glob("*/fit-*"):
        content = path.read_bytes()
        middle = len(content) // 2
        rest = (
            bytes(255 - byte for byte in content[middle : middle + 400]) + content[middle + 400 :]
        )
        path.write_bytes(content[:middle] + (rest if damage == "flipped" else b""))
    assert train("model=watched hydra.run.dir=run") == 0
    assert "damaged" in capsys.readouterr().err
    assert forecasts("run").equals(forecasts("unbroken"))


def test_other_settings_start_afresh():
    assert train_until_write(6, "model=watched hydra.run.dir=run") == 130
    for folder in ("run", "fresh"):
        assert train(f"model=watched seed=1 hydra.run.dir={folder}") == 0
    assert forecasts("run").equals(forecasts("fresh"))


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_in_training_ends_the_run_as_interrupted(name, monkeypatch, capsys):
    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setenv("RIGGED_SIGNAL", name)
    assert train("model=watched hydra.run.dir=run") == 130
    assert json.loads(Path("run/run.json").read_text())["status"] == "interrupted"
    assert "To resume" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_second_writer_waits_for_the_first():
    entered = threading.Event()

    def second():
        with locked(Path("run")):
            entered.set()

    with locked(Path("run")):
        threading.Thread(target=second).start()
        assert not entered.wait(0.2)
    assert entered.wait(30)
