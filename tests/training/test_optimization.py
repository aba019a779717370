"""A user's loss, optimiser, scheduler, module and callbacks in a run."""

import json
import logging
import pickle
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch
from commands import move_to, train
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging
from manual import ROOT, block_with
from synthetic import site_keys, weather
from torch import nn

import heliocast
from heliocast import HeliocastError
from heliocast.service.retraining import read_config
from heliocast.training.examples import TensorBatch
from heliocast.training.hydra.compose import compose_job
from heliocast.training.hydra.job import Job
from heliocast.training.identity import identity
from heliocast.training.optimization import ForecastLoss
from heliocast.training.run import run_job
from heliocast.training.trainer import NetworkTrainer

PAGE = ROOT / "docs/lightning.md"
MLP = "model=mlp model.epochs=2 model.refit=false logger=null hydra.run.dir=run"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    move_to(tmp_path, monkeypatch)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("loop", None)


class Watcher(Callback):
    """Notes the optimiser, and each epoch's rate and losses."""

    def __init__(self):
        self.rates, self.train, self.validation = [], [], []

    def on_train_epoch_start(self, trainer, module):
        self.optimizer = trainer.optimizers[0]
        self.rates.append(self.optimizer.param_groups[0]["lr"])

    def on_validation_end(self, trainer, module):
        self.validation.append(float(trainer.callback_metrics["loss/validation"]))

    def on_train_end(self, trainer, module):
        self.train.append(float(trainer.callback_metrics["loss/train"]))


class MeanAbsolute(nn.Module):
    def forward(self, forecast, measured):
        return (forecast - measured).abs().mean()


class Linear(heliocast.Network):
    def build(self, shape):
        return Head(shape)

    def training_step(self, batch):
        raise AssertionError


class Head(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.layer = nn.Linear(shape.recent, shape.leads * shape.outputs)
        self.leads = shape.leads

    def forward(self, inputs):
        return self.layer(inputs.recent).unflatten(1, (self.leads, -1))


def run(model="mlp", callbacks=(), frame=None, **keys):
    settings = {"model.refit": False, "logger": None}
    settings |= {key.replace("__", ".", 2): value for key, value in keys.items()}
    frame = weather() if frame is None else frame
    return heliocast.train(frame, model, settings=settings, callbacks=callbacks, **site_keys())


@pytest.mark.parametrize("lead_weights", ["sqrt", "equal"])
@pytest.mark.parametrize(
    ("criterion", "point_loss"),
    [(None, np.square), ("torch.nn.L1Loss", np.abs), (f"{__name__}.MeanAbsolute", np.abs)],
)
def test_the_loss_is_the_manuals_formula(criterion, point_loss, lead_weights):
    @dataclass
    class Task:
        quantiles: tuple

    levels, steps = np.array([0.1, 0.9]), np.array([2, 3, 4])
    keys = {"criterion": {"_target_": criterion}, "lead_weights": lead_weights}
    loss = ForecastLoss(Linear(task=Task((0.1, 0.9)), seed=0, **keys), steps)
    random = np.random.default_rng(0)
    outputs, (target, offset) = random.normal(size=(5, 3, 3)), random.normal(size=(2, 5, 3))
    scale = random.uniform(size=(5, 3)) * (random.uniform(size=(5, 3)) > 0.3)
    errors = (target[..., None] - outputs) * scale[..., None]
    pinball = np.maximum(levels * errors[..., 1:], (levels - 1) * errors[..., 1:]).mean(axis=2)
    weights = steps**-0.5 if lead_weights == "sqrt" else np.ones(3)
    expected = np.mean(weights / weights.mean() * (point_loss(errors[..., 0]) + 8 * pinball))
    outputs, *tensors = (torch.tensor(each).float() for each in (outputs, target, scale, offset))
    assert float(loss(outputs, TensorBatch(None, *tensors))) == pytest.approx(expected, rel=1e-5)


def test_an_optimiser_keeps_its_arguments_and_a_scheduler_steps():
    sgd = {"_target_": torch.optim.SGD, "momentum": 0.5}
    run(callbacks=[watcher := Watcher()], model__epochs=2, model__optimizer=sgd)
    (group,) = watcher.optimizer.param_groups
    assert type(watcher.optimizer) is torch.optim.SGD
    assert group["momentum"] == 0.5 and group["weight_decay"] == 0
    halving = {"_target_": "torch.optim.lr_scheduler.ExponentialLR", "gamma": 0.5}
    run(callbacks=[watcher := Watcher()], model__epochs=3, model__scheduler=halving)
    assert watcher.rates == pytest.approx([0.008, 0.004, 0.002])


def test_a_plateau_scheduler_works_in_a_refit_too():
    plateau = {"_target_": "torch.optim.lr_scheduler.ReduceLROnPlateau", "patience": 0}
    plateau |= {"threshold": 0.99, "factor": 0.5}
    keys = {"model__epochs": 3, "model__patience": None, "model__refit": True}
    run(callbacks=[watcher := Watcher()], model__scheduler=plateau, **keys)
    assert watcher.rates == pytest.approx([0.008, 0.008, 0.004] * 2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("model.criterion._target_=torch.nn.L1Los", "L1Loss"),
        ("model.criterion._target_=os.system", "not a subclass"),
        ("model.optimizer._target_=torch.optim.SGD +model.optimizer.moment=1", "moment"),
        ("model.scheduler._target_=torch.optim.lr_scheduler.StepLR", "step_size"),
        ("+model.scheduler.gamma=0.5", "model.scheduler._target_"),
        ("model.lead_weights=linear", "equal"),
        ("module._target_=pathlib.Path", "heliocast.ForecastModule"),
        ("+module.alpha=1", "alpha"),
    ],
)
def test_a_mistake_is_refused_before_any_work(keys, message, capsys):
    assert train(f"{MLP} {keys}") == 2
    assert message in capsys.readouterr().err and not Path("run/run.json").exists()


def test_the_manuals_module_trains_from_the_shell_and_is_not_needed_to_forecast(caplog):
    own_loss = "\nclass Loss(torch.nn.L1Loss):\n    pass\n"
    Path("loop.py").write_text(block_with(PAGE, "class Noisy(") + own_loss)
    keys = f"{MLP} module._target_=loop.Noisy model.criterion._target_=loop.Loss"
    assert train(f"{keys} +module.noise=0 hydra.run.dir=plain") == 0
    assert train(f"{keys} +module.noise=1") == 0
    scores = [json.loads(Path(name, "run.json").read_text())["scores"] for name in ("run", "plain")]
    assert scores[0]["test"]["rmse"] != scores[1]["test"]["rmse"]

    del sys.modules["loop"]
    caplog.clear()
    forecaster = heliocast.load("run")
    assert forecaster.forecast("site.csv")["forecast"].notna().all()
    assert "loop" not in sys.modules and "edited" not in caplog.text

    # Retraining needs them, and builds neither unless the plug-in is named.
    with pytest.raises(HeliocastError, match="plugin=loop"):
        read_config(Path("run"), plugin=None)
    config = read_config(Path("run"), plugin="loop")
    for trusted in ({}, {"module": {"_target_": None}}):
        with pytest.raises(HeliocastError, match="plugin=loop"):
            run_job(Job("again", "mlp", config | trusted), Path("again"))
    assert "loop" not in sys.modules


def test_retraining_trusts_no_other_code_by_way_of_lightnings_imports():
    Path("config.yaml").write_text(
        "callbacks: {_target_: lightning.pytorch.trainer.trainer.os.getcwd}"
    )
    with pytest.raises(HeliocastError, match="Retraining would run"):
        read_config(Path(), plugin=None)


@pytest.mark.parametrize("model", ["lstm", "network", "mar", "pretrained"])
def test_the_training_keys_count_in_a_jobs_identity_only_once_set(model):
    job = compose_job([f"model={model}"])
    new_keys = {"lead_weights", "criterion", "optimizer", "scheduler"}
    settings = {key: value for key, value in job.config["model"].items() if key not in new_keys}
    config = {key: value for key, value in job.config.items() if key != "module"}
    assert identity(job, "") == identity(Job(job.name, model, config | {"model": settings}), "")
    changed = compose_job([f"model={model}", "model.criterion._target_=torch.nn.L1Loss"])
    assert identity(changed, "") != identity(job, "")


def test_a_class_is_a_model_and_its_training_step_is_said_to_have_no_effect(caplog):
    result = run(Linear, model__epochs=1, model__refit=True)
    assert isinstance(result.network, Head) and set(result.forecasts["model"]) == {"Linear"}
    assert len(re.findall("Linear has training_step, which has no effect", caplog.text)) == 1


def test_keys_of_training_are_said_to_have_no_effect_where_nothing_is_trained(caplog):
    result = run("ar", model__criterion={"_target_": nn.L1Loss})
    assert "model.criterion has no effect" in caplog.text and result.network is not None
    assert run("cliper", callbacks=[Watcher()]).network is None
    assert "callbacks have no effect" in caplog.text


def test_weight_averaging_keeps_its_best_epoch_and_starts_anew_in_each_fit(caplog):
    caplog.set_level(logging.INFO, "heliocast")
    keys = {"model__epochs": 4, "model__learning_rate": 0.001, "model__refit": True}
    callbacks = [EMAWeightAveraging(decay=0.98), watcher := Watcher()]
    averaged = run(callbacks=callbacks, **keys)
    best = int(np.argmin(watcher.validation)) + 1
    assert best > 1 and f"Epoch {best} is kept" in caplog.text
    built_anew = {
        "averaging": {"_target_": "lightning.pytorch.callbacks.EMAWeightAveraging", "decay": 0.98}
    }
    expected = run(**{"++callbacks": built_anew}, **keys)
    assert averaged.forecasts["forecast"].equals(expected.forecasts["forecast"])


def test_weights_that_fine_tuning_only_spoils_are_kept():
    shipped = run("pretrained", model__refit=True)
    keys = {"model__epochs": 2, "model__learning_rate": 1, "model__refit": True}
    tuned = run("pretrained", callbacks=[watcher := Watcher()], **keys)
    assert len(watcher.validation) == 3 and np.argmin(watcher.validation) == 0
    assert tuned.forecasts["forecast"].equals(shipped.forecasts["forecast"])


def test_the_curves_compare_though_the_periods_have_other_weather():
    frame = weather(days=60)
    frame.loc[frame["time"] > "2023-05-04", "ghi"] *= 0.5
    keys = {"model__epochs": 3, "model__lead_weights": "equal", "model__patience": None}
    result = run(callbacks=[watcher := Watcher()], frame=frame, **keys)
    skill = result.metrics.query("split == 'validation'").iloc[-1]["skill"]
    assert watcher.validation[-1] == pytest.approx((1 - skill) ** 2, rel=0.1)
    assert 0.7 < watcher.train[0] < 1.2


def test_the_manuals_study_prunes():
    names = {}
    exec(block_with(PAGE, "optuna.create_study").replace("n_trials=20", "n_trials=5"), names)
    study = names["study"]
    assert {trial.state.name for trial in study.trials} == {"COMPLETE", "PRUNED"}
    assert 0 < study.best_value < 200


def test_a_fit_gives_the_same_weights_after_it_has_been_pickled(monkeypatch):
    expected = run(model__epochs=1).network.state_dict()
    fit_here = NetworkTrainer.fit

    def fit_a_copy(trainer, fit, is_alone):
        trainer, copy = pickle.loads(pickle.dumps((trainer, fit)))
        fit_here(trainer, copy, is_alone)
        vars(fit.model).update(vars(copy.model))

    monkeypatch.setattr(NetworkTrainer, "fit", fit_a_copy)
    torch.testing.assert_close(run(model__epochs=1).network.state_dict(), expected)
