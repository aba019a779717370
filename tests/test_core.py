"""The boundaries of the core: the order of its stages, the batch, and a model shared by threads."""

import ast
import os
import re
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import packages_distributions
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from layouts import KOLKATA, LYON, Layout
from runs import pooled, train
from synthetic import MUNICH, weather

import heliocast
from heliocast import HeliocastError, Model
from heliocast.core.sun import Site, sun_table
from heliocast.forecast import storage
from heliocast.training.datamodule import SolarDataModule

PACKAGE = Path(heliocast.__file__).parent
STAGES = ["core", "data", "features", "models", "forecast", "evaluate", "report", "training"]
STAGES += ["service", "api", "cli"]
SAVED = Path(__file__).with_name("saved")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_stage_imports_only_from_those_before_it():
    files = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem == "api"]
    for path in files:
        allowed = STAGES[: STAGES.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py")) + 1]
        ours = {name.split(".")[1] for name in imports(path) if name.startswith("heliocast.")}
        assert ours <= set(allowed), path
    assert len(files) > 100


def test_all_that_is_imported_is_declared():
    def plain(name):
        return name.lower().replace("_", "-")

    project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())
    declared = {plain(re.split("[<>=]", line)[0]) for line in project["project"]["dependencies"]}
    tops = {name.split(".")[0] for path in PACKAGE.rglob("*.py") for name in imports(path)}
    distributions = packages_distributions()
    for top in tops - sys.stdlib_module_names - {"heliocast"}:
        assert declared & set(map(plain, distributions[top])), top


class Cheat(Model):
    def predict(self, batch):
        return batch.target


class Peek(Model):
    """Takes the next issue time's last value from the same batch."""

    def predict(self, batch):
        return np.roll(batch.past(1), -1, axis=0).repeat(batch.leads, axis=1)


class Forgetful(Model):
    def fit(self, batch):
        self.level = np.nanmean(batch.target)

    def predict(self, batch):
        return np.full((len(batch), batch.leads), getattr(self, "level", 0.1))


@dataclass(kw_only=True, eq=False)
class Honest(Model):
    window: int

    def predict(self, batch):
        assert not hasattr(batch.timeline, "measured") and not hasattr(batch.timeline, "observed")
        assert np.isnan(batch.measured_at(batch.future_rows)).all()
        return batch.past(self.window).mean(axis=1, keepdims=True).repeat(batch.leads, axis=1)


@pytest.mark.parametrize(
    ("model", "said"),
    [(Cheat, "batch.target in predict"), (Forgetful, "self.state"), (Peek, "backtest|future")],
)
def test_a_model_that_breaks_the_contract_is_stopped(model, said):
    with pytest.raises(HeliocastError, match=said):
        heliocast.check_model(model)


def test_an_honest_model_passes():
    assert heliocast.check_model(Honest, {"window": 3}) is None


def test_the_context_has_the_sign_and_size_of_what_it_names(tmp_path, monkeypatch):
    batches = []
    monkeypatch.setattr("heliocast.models.mlp.Mlp.fit", lambda _, batch: batches.append(batch))
    monkeypatch.setattr("heliocast.models.mlp.Mlp.by_gradient", False)
    monkeypatch.setattr("heliocast.models.mlp.Mlp.predict", lambda _, b: np.ones((len(b), b.leads)))
    train(tmp_path, weather(), "mlp", model__transforms=["clear_sky_index"])
    batch = batches[0][batches[0].past_mask(3).all(axis=1)]
    index, recent = batch.past(3), batch.recent
    np.testing.assert_allclose(recent["last index"], (index[:, 2] - 0.7) / 0.3, atol=1e-5)
    np.testing.assert_allclose(recent["move"], 5 * (index[:, 2] - index[:, 1]), atol=1e-5)
    height = np.cos(np.radians(batch.timeline.zenith[batch.last_rows]))
    for name, values in {"mean 3h": index.mean(axis=1), "sun height": height}.items():
        assert np.corrcoef(recent[name], values)[0, 1] > 0.95


@pytest.mark.parametrize("model", ["lstm", "gbm", "nnr"])
def test_threads_that_share_a_freshly_loaded_model_agree(model):
    frame, expected = pd.read_csv(SAVED / "site.csv"), pd.read_csv(SAVED / model / "expected.csv")
    forecaster = heliocast.load(SAVED / model)
    with ThreadPoolExecutor(4) as pool:
        tables = pool.map(lambda _: forecaster.forecast(frame, at="2023-04-16T09:00Z"), range(8))
    for table in tables:
        np.testing.assert_allclose(table["forecast"], expected["forecast"], atol=0.01)


def test_a_load_during_a_save_gives_the_new_model(tmp_path, monkeypatch):
    old, new = storage.load_engine(SAVED / "ar"), storage.load_engine(SAVED / "cliper")
    storage.save_engine(old, tmp_path)
    read_bytes = Path.read_bytes

    def save_first(path):
        monkeypatch.undo()
        storage.save_engine(new, tmp_path)
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", save_first)
    assert storage.load_engine(tmp_path).model == "cliper"


def test_a_migrated_model_can_be_saved_again_and_forecasts_the_same(tmp_path):
    storage.save_engine(storage.load_engine(SAVED / "best"), tmp_path)
    assert '"format": 2' in (tmp_path / "model.json").read_text()
    table = heliocast.load(tmp_path).forecast(SAVED / "site.csv", at="2023-04-16T09:00Z")
    expected = pd.read_csv(SAVED / "best/expected.csv")
    np.testing.assert_allclose(table[list(expected)], expected, atol=0.01)


def test_a_season_is_counted_on_the_real_grid(tmp_path):
    edges = pd.date_range("2023-04-01", periods=40 * 24 + 1, freq="1h", tz="UTC")
    frame = pd.DataFrame({"time": edges[1:], "ghi": sun_table(KOLKATA, edges)["clear_sky"]})
    keys = {"model__night": "clock", "model__transforms": [], "model__p": 0, "model__q": 0}
    keys |= {"model__seasonal_p": 0, "model__seasonal_d": 1, "model__seasonal_q": 0}
    train(tmp_path, frame, "sarima", KOLKATA, **keys)
    assert pooled(tmp_path).loc["all", "rmse"] < 3


def test_pooled_one_step_validation_examples_are_no_training_examples(tmp_path, monkeypatch):
    seen, setup = [], SolarDataModule.setup
    monkeypatch.setattr(SolarDataModule, "setup", lambda *a: (setup(*a), seen.append(a[0])))
    sites = MUNICH, LYON, Site("bern", 46.9, 7.4, 540.0, "Europe/Zurich")
    Layout(sites).train(tmp_path, "ar", settings={"model.strategy": "recursive"})
    data = next(each for each in seen if each.preprocessor.stepwise and each.validation)
    train_ends, validation_ends = (
        batch.timeline.end[batch.future_rows] for batch in (*data.train, *data.validation)
    )
    assert set(data.validation[0].site) == {0, 1, 2} and train_ends.max() < validation_ends.min()


def test_a_finer_file_is_pooled_with_one_at_the_step(tmp_path):
    layout = Layout((MUNICH, LYON), settings={"data.step": "1h"})
    frames = layout.frames() | {"lyon": weather(LYON, days=20, step="10min")}
    assert set(layout.train(tmp_path, "ar", frames).forecasts["site"]) == {"munich", "lyon"}


def test_output_survives_a_narrow_encoding():
    words = [sys.executable, "-m", "heliocast", "predict", f"run={SAVED / 'cliper'}"]
    done = subprocess.run(
        [*words, f"data.path={SAVED / 'site.csv'}"],
        env=os.environ | {"PYTHONIOENCODING": "cp1250"},
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0 and b"W/m" in done.stdout
