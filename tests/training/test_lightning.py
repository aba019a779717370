"""Lightning as its users know it: callbacks, loggers, the Trainer's keys and the best epoch."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
from commands import diary, move_to, train
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from heliocast.core.threads import threads_for
from heliocast.training import backtest

MLP = "model=mlp model.epochs=3 hydra.run.dir=run"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    move_to(tmp_path, monkeypatch)


def curves(folder="run"):
    events = EventAccumulator(folder).Reload()
    return {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_stock_callbacks_stop_save_and_watch_the_rate():
    rough = "model.epochs=30 model.patience=null model.learning_rate=0.3 model.schedule=constant"
    assert train(f"{MLP} {rough} callbacks=stock callbacks.early_stopping.patience=1") == 0
    logged = curves()
    losses = logged["loss/validation"]
    assert 1 < len(losses) < 30 and losses[-1] >= min(losses[:-1])
    assert logged["lr-AdamW"][0] == pytest.approx(0.3) and "loss refit/train" in logged
    (saved,) = Path("run/checkpoints").glob("*.ckpt")
    assert torch.load(saved, weights_only=True)["epoch"] == len(losses) - 2


def test_the_csv_logger_has_the_curves_and_the_scores():
    assert train(f"{MLP} logger=csv") == 0
    logged = pd.read_csv("run/curves/version_0/metrics.csv")
    assert logged["loss/validation"].count() == 3 and logged["test/rmse"].count() == 1
    assert not list(Path("run").glob("events.*"))


def test_a_users_logger_and_callback():
    assert train(f"{MLP} logger=diary callbacks=diary") == 0
    assert len(diary("logged loss/train")) == 3 and len(diary("logged test/rmse")) == 1
    assert len(diary("callback saw loss/train")) == 6


def test_the_best_epoch_is_kept_and_not_the_last():
    keys = "model.learning_rate=0.3 model.schedule=constant model.refit=false hydra.run.dir="
    assert train(f"model=mlp model.epochs=12 model.patience=2 {keys}long") == 0
    losses = curves("long")["loss/validation"]
    best = losses.index(min(losses)) + 1
    assert best < len(losses)
    assert train(f"model=mlp model.epochs={best} model.patience=null {keys}short") == 0
    long, short = (pd.read_parquet(f"{name}/forecasts.parquet") for name in ("long", "short"))
    pd.testing.assert_series_equal(long["forecast"], short["forecast"])


@pytest.mark.parametrize(
    "keys",
    [
        "model=mlp trainer.precision=bf16-true",
        "model=mlp trainer.precision=bf16-mixed trainer.gradient_clip_val=1",
        "model=lstm trainer.precision=bf16-mixed",
        "model=mlp trainer.val_check_interval=1000",
        "model=mlp trainer.callbacks=[]",
        "model=mlp callbacks=stock logger=null",
    ],
)
def test_unusual_keys_give_a_run_or_a_message(keys, capsys):
    code = train(f"{keys} model.epochs=1 hydra.run.dir=run")
    if code == 0:
        assert not pd.read_parquet("run/forecasts.parquet")["fallback"].any()
    else:
        assert code == 2 and keys.split()[1].partition("=")[0] in capsys.readouterr().err


def test_sanity_steps_do_not_count_in_the_first_validation_loss():
    for steps in (0, 2):
        assert train(f"{MLP}{steps} trainer.num_sanity_val_steps={steps}") == 0
    assert curves("run0")["loss/validation"] == curves("run2")["loss/validation"]


@pytest.mark.parametrize(
    "keys",
    [
        "model=lstm model.lstm_units=100000",
        "model=lstm model.dense_layers=100000",
        "model=seasonal_persistence model.days=100000000",
        "model=network",
    ],
)
def test_a_model_that_cannot_be_built_is_refused(keys):
    assert train(f"{keys} hydra.run.dir=run") == 2 and not Path("run/model").exists()


def test_threads_follow_the_size_of_the_work_unless_the_user_has_chosen(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert threads_for(1e12) is None
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    monkeypatch.setattr("heliocast.core.threads.cpu_count", lambda **_: 8)
    assert [threads_for(work) for work in (1e7, 1e9, 1e12)] == [1, 5, 8]


def test_forecasting_in_pieces_changes_nothing(monkeypatch):
    command = "model=ar horizon=30h quantiles=[0.1,0.9] hydra.run.dir="
    assert train(f"{command}whole") == 0
    monkeypatch.setattr(backtest, "CELLS_AT_ONCE", 20_000)
    assert train(f"{command}pieces") == 0
    for name in ("forecasts.parquet", "totals.parquet", "metrics.csv"):
        read = pd.read_csv if name.endswith("csv") else pd.read_parquet
        pd.testing.assert_frame_equal(read(f"pieces/{name}"), read(f"whole/{name}"), atol=1e-3)


def test_with_no_test_period_the_model_learns_from_everything():
    assert train("model=ar split.test_length=0d hydra.run.dir=run") == 0
    record = json.loads(Path("run/run.json").read_text())
    saved = json.loads(Path("run/model/model.json").read_text())
    assert saved["provenance"]["trained_until"] == "2023-05-11T00:00:00+00:00"
    assert saved["provenance"]["validation"] == record["scores"]["validation"]
    assert saved["checksum"].startswith(record["model_id"]) and "test" not in record["scores"]
    assert pd.read_parquet("run/forecasts.parquet").empty
