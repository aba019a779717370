"""The manual's example, taken from its page."""

import re
import shlex
import sys
from pathlib import Path

import pandas as pd
import pytest
from commands import SITE, records
from runs import pooled
from synthetic import weather

from heliocast.cli.main import main

PAGE = (Path(__file__).parents[3] / "docs/extending.md").read_text(encoding="utf-8")
BLOCKS = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL))
TRAIN, SWEEP, PREDICT = (shlex.split(line)[1:] for line in BLOCKS["sh"].splitlines())


@pytest.fixture(autouse=True)
def example(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_conf/model").mkdir(parents=True)
    Path("ridge.py").write_text(BLOCKS["python"])
    Path("my_conf/model/ridge.yaml").write_text(BLOCKS["yaml"])
    yield
    sys.modules.pop("ridge", None)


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
