"""The manual's examples, taken from their page."""

import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
from commands import SITE, records
from runs import pooled
from synthetic import weather
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from heliocast import HeliocastError
from heliocast.cli.main import main
from heliocast.models.registry import users_class

PAGE = (Path(__file__).parents[3] / "docs/extending.md").read_text(encoding="utf-8")
SECTIONS = {
    section.partition("\n")[0]: dict(re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL))
    for section in PAGE.split("\n## ")
}
BLOCKS = SECTIONS["Any other method"]
MODULES = {"mine": "An encoder", "attention": "An architecture", "ridge": "Any other method"}


def commands(section):
    return [shlex.split(line)[1:] for line in SECTIONS[section]["sh"].splitlines()]


TRAIN, SWEEP, PREDICT = commands("Any other method")


@pytest.fixture(autouse=True)
def example(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
    Path("my_conf/model").mkdir(parents=True)
    for module, section in MODULES.items():
        Path(f"{module}.py").write_text(SECTIONS[section]["python"])
    Path("my_conf/model/ridge.yaml").write_text(BLOCKS["yaml"])
    Path("my_conf/model/transformer.yaml").write_text(SECTIONS["An architecture"]["yaml"])
    yield
    for module in MODULES:
        sys.modules.pop(module, None)


@pytest.mark.parametrize("module", ["mine", "attention"])
def test_a_network_learns_shows_its_curves_and_is_served(module, capsys):
    train, predict = commands(MODULES[module])
    assert main([*train, *SITE, "figures=false", "quantiles=[0.1,0.9]", "model.epochs=3"]) == 0
    (run,) = Path("outputs").iterdir()
    assert pooled(run).loc["all", "skill"] > -0.15
    assert len(EventAccumulator(str(run)).Reload().Scalars("loss/validation")) == 3
    issue, frame = pd.Timestamp("2023-05-08T10:00Z"), weather()
    frame[frame["time"] <= issue].to_csv("latest.csv", index=False)
    del sys.modules[module]
    assert main([word for word in predict if not word.startswith("plugin")]) == 2
    assert f"plugin={module}" in capsys.readouterr().err
    assert main(predict) == 0
    backtest = pd.read_parquet(run / "forecasts.parquet").query("issue_time == @issue")
    live = pd.read_csv("forecast.csv")
    assert live["q90"].tolist() == pytest.approx(backtest["q90"].tolist(), abs=0.01)


def test_a_saved_model_cannot_name_a_librarys_module_unasked():
    with pytest.raises(HeliocastError, match=r"plugin=torch\.nn"):
        users_class("torch.nn.Identity", nn.Module, "torch.nn.Module")


def test_the_example_keeps_the_contract():
    names = {}
    exec(SECTIONS["Check it"]["python"], names)
    assert names["Ridge"].__module__ == "ridge"


def test_it_trains_and_forecasts_live_as_in_its_backtest(capsys):
    assert main([*TRAIN, *SITE, "figures=false"]) == 0
    assert pooled(Path("outputs/ridge")).loc["all", "skill"] > -0.1
    issue, frame = pd.Timestamp("2023-05-08T10:00Z"), weather()
    frame[frame["time"] <= issue].to_csv("latest.csv", index=False)
    del sys.modules["ridge"]
    assert main([word for word in PREDICT if word != "plugin=ridge"]) == 2
    assert "plugin=ridge" in capsys.readouterr().err
    assert main(PREDICT) == 0
    backtest = pd.read_parquet("outputs/ridge/forecasts.parquet").query("issue_time == @issue")
    assert not backtest["fallback"].any()
    live = pd.read_csv("forecast.csv")["forecast"].tolist()
    assert live == pytest.approx(backtest["forecast"].tolist(), abs=0.01)


def test_it_is_swept_and_runs_again_once_edited():
    command = [*SWEEP, *SITE, "figures=false", "hydra.sweep.dir=out"]
    assert main(command) == 0 and len(records("out")) == 4
    Path("ridge.py").write_text(BLOCKS["python"].replace("self.penalty *", "2 * self.penalty *"))
    assert main(command) == 0 and len(records("out")) == 6


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("my_conf/model/ridge.yaml", "ridge.Ridge", "absent.Ridge", "absent cannot be imported"),
        ("my_conf/model/ridge.yaml", "ridge.Ridge", "ridge.Rigde", "ridge.Rigde is not"),
        ("my_conf/model/ridge.yaml", "ridge.Ridge", "Ridge", "module.Class"),
        ("my_conf/model/ridge.yaml", "window: 4", "window: [4", "YAML"),
        ("my_conf/model/ridge.yaml", "penalty: 1.0", "", "model.penalty has no value"),
        ("ridge.py", "@dataclass(kw_only=True, eq=False)", "", "@dataclass"),
        ("ridge.py", '["weights"].T', '["weights"][:2].T', "issue times by leads"),
    ],
)
def test_a_slip_in_either_file_is_explained(file, old, new, said, capsys):
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert main([*TRAIN, *SITE]) == 2
    assert said in capsys.readouterr().err


def test_a_forecast_warns_of_a_module_that_was_edited_after_training(capsys):
    assert main([*TRAIN, *SITE, "figures=false"]) == 0
    weather().to_csv("latest.csv", index=False)
    for edit, warned in (("", False), ("# another idea\n", True)):
        Path("ridge.py").write_text(BLOCKS["python"] + edit)
        assert main(PREDICT) == 0
        assert ("edited since training" in capsys.readouterr().err) == warned
