"""`SolarDataModule` and `ForecastModule` with a plain `lightning.Trainer`."""

import subprocess
import sys

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from manual import ROOT, block_with
from synthetic import site_keys, weather
from weather_runs import forecast_runs

import heliocast
from heliocast import ForecastModule, HeliocastError, SolarDataModule

PAGE = ROOT / "docs/lightning.md"
pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


def quiet_trainer(**keys):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(**quiet, enable_model_summary=False, accelerator="cpu", **keys)


@pytest.fixture(scope="module")
def data():
    return SolarDataModule(weather(), **site_keys(), settings={"horizon": "3h"})


@pytest.fixture
def site_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weather().to_csv("site.csv", index=False)


def test_the_manuals_snippet_saves_the_model_that_it_tested(site_file):
    names = {}
    exec(block_with(PAGE, "trainer.fit(module, data)"), names)
    trainer, module, data = (names[name] for name in ("trainer", "module", "data"))
    logged = dict(trainer.callback_metrics)
    table = pd.concat(trainer.predict(module, data))
    scores = heliocast.score(table).iloc[-1]
    assert float(logged["test/rmse"]) == pytest.approx(scores["rmse"])
    assert float(logged["test/skill"]) == pytest.approx(scores["skill"]) and scores["skill"] > -0.15
    (validated,) = trainer.validate(module, data, verbose=False)
    assert validated["loss/validation"] == pytest.approx(module.best_epoch.loss)

    at = pd.Timestamp("2023-05-08T10:00Z")
    live = heliocast.load("model").forecast("site.csv", at=at)
    np.testing.assert_allclose(
        live["forecast"], table.loc[table["issue_time"] == at, "forecast"], atol=0.01
    )


def test_alone_it_learns_what_a_run_learns_and_modules_can_share_data(data, tmp_path):
    module = ForecastModule("mlp", data, settings={"model.window": 3})
    ForecastModule("cnn", data)  # the data turn to this one, and must turn back
    trainer = quiet_trainer(max_epochs=2)
    trainer.fit(module, data)
    settings = {"horizon": "3h", "model.window": 3, "model.epochs": 2, "model.refit": False}
    settings |= {"logger": None}
    run = heliocast.train(weather(), "mlp", settings=settings, folder=tmp_path, **site_keys())
    table = pd.concat(trainer.predict(module, data), ignore_index=True)
    np.testing.assert_allclose(table["forecast"], run.forecasts["forecast"], atol=0.01)
    torch.testing.assert_close(run.network.state_dict(), module.network.state_dict())


def test_a_subclass_has_its_own_optimiser_and_need_not_call_our_hooks(data):
    class Mine(ForecastModule):
        epochs_ended = 0

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.01, momentum=0.9)

        def training_step(self, batch, batch_idx):
            return ((self(batch.inputs)[..., 0] - batch.target) * batch.scale).abs().mean()

        def on_train_epoch_end(self):
            self.epochs_ended += 1

    module = Mine("lstm", data)
    trainer = quiet_trainer(max_epochs=2)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    assert type(trainer.optimizers[0]) is torch.optim.SGD and module.epochs_ended == 2
    assert module.best_epoch.loss < before["loss/validation"]
    assert trainer.callback_metrics["loss/train"] > 0


def test_two_processes_fit_test_and_save(site_file, tmp_path):
    script = block_with(PAGE, "trainer.fit(module, data)").replace(
        "max_epochs=3", 'max_epochs=1, accelerator="cpu", devices=2, strategy="ddp"'
    )
    script += (
        "total = sum(weights.sum() for weights in module.parameters())\n"
        "with open(f'rank{trainer.global_rank}', 'w') as file:\n"
        "    print(float(total), trainer.global_step, file=file)\n"
    )
    (tmp_path / "two.py").write_text(script)
    done = subprocess.run([sys.executable, "two.py"], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "test/skill" in done.stdout, done.stderr
    assert (tmp_path / "rank0").read_text() == (tmp_path / "rank1").read_text()
    assert heliocast.load("model").forecast("site.csv")["forecast"].notna().all()


@pytest.mark.parametrize("model", ["lstm", "pretrained"])
def test_the_data_serve_named_batches_without_a_trainer(model, tmp_path):
    forecast_runs(days=20).to_csv(tmp_path / "runs.csv", index=False)
    frame = weather(days=20, step="30min").assign(temp_air=lambda it: it["ghi"] / 50)
    keys = {"past": ["temp_air"], "step": "1h", "nwp": tmp_path / "runs.csv", "nwp_delay": "1h"}
    data = SolarDataModule(frame, **site_keys(), **keys, settings={"model": model})
    batch = next(iter(data.train_dataloader()))
    names = data.feature_names
    assert [len(names[group]) for group in names] == [each.shape[-1] for each in batch.inputs]
    assert not any(f"{group} 0" in names[group] for group in names)
    assert ("temp_air" in names["past"]) == (model == "lstm")
    last_target = batch.inputs.recent[:, names["recent"].index("last target")]
    assert last_target.equal(batch.inputs.past[:, -1, names["past"].index("target")])


def test_mistakes_are_named(data):
    for model in ("gbm", "best", "ar"):
        with pytest.raises(HeliocastError, match=r"heliocast\.train"):
            ForecastModule(model, data)
    with pytest.raises(HeliocastError, match="Give horizon to the SolarDataModule"):
        ForecastModule("mlp", data, settings={"horizon": "1h"})
    with pytest.raises(HeliocastError, match=r"trainer\.max_epochs .* no effect"):
        SolarDataModule(weather(), **site_keys(), settings={"trainer.max_epochs": 2})
    other = SolarDataModule(weather(seed=1), **site_keys(), settings={"horizon": "3h"})
    with pytest.raises(HeliocastError, match="made for other data"):
        quiet_trainer().test(ForecastModule("mlp", data), other)
