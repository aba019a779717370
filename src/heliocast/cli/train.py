"""`heliocast train`: one run, or a Hydra multirun."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from heliocast.cli.overrides import as_override
from heliocast.cli.words import help_text
from heliocast.errors import HeliocastError
from heliocast.reading.sources import DATA_KEYS
from heliocast.scores.summary import lead_table
from heliocast.training.config import CONFIG_DIR, explain, make_job


def _choices(group: str) -> str:
    return ", ".join(sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml")))


KEYS = {
    "model": _choices("model"),
    "model.*": "The model's settings; --cfg job prints them all",
    "experiment": f"A paper's study, with -m: {_choices('experiment')}",
    **DATA_KEYS,
    "horizon": "How far ahead, such as 6h. Default: 3h, or one step for daily data",
    "issue_at": "A local clock time, for one forecast a day. Default: every step",
    "hours": "Keep intervals that end within these local times: ['08:00','17:00']",
    "quantiles": "Levels such as [0.1,0.5,0.9], giving columns q10, q50, q90",
    "split.test_start": "A local date, or an instant with an offset. Default: the last 30 %",
    "split.test_end": "The same, exclusive. Default: the end of the data",
    "split.test_length": "A duration, in place of one of those",
    "split.train_length": "Learn from this much history. Default: all of it",
    "split.validation_length": "Validate on this much. Default: the history's last 20 %",
    "split.refit_every": "Refit through the test period, such as every 30d",
    "score.max_zenith": "Score rows with the sun's zenith below this. Default: 85",
    "seed": "The seed. Default: 0",
    "figures": "false leaves the example days out of TensorBoard",
    "trainer.*": "Arguments of Lightning's Trainer, such as trainer.accelerator=gpu",
    "hydra.run.dir": "The run's folder. The same command and folder resume an interrupted run",
    "hydra.sweep.dir": "The folder of a sweep: -m, with values such as model=lstm,ar",
}
HELP = help_text(
    "Train a model, forecast a test period and score it.",
    KEYS,
    "heliocast train model=lstm data.path=site.csv data.latitude=48.1 data.longitude=11.6",
)


def train_one(config: DictConfig) -> None:
    settings = HydraConfig.get()
    job = make_job(config, settings)  # type: ignore[arg-type]
    from heliocast.training.run import run_job  # after the settings are read: torch loads slowly

    folder = Path(settings.runtime.output_dir)
    metrics = run_job(job, folder)
    print(f"\nTest scores of {job.name}\n{lead_table(metrics[metrics['split'] == 'test'])}")
    print(f"\nThe run is in {folder}")


def run(words: Sequence[str]) -> int:
    multirun = "-m" in words or "--multirun" in words
    flags = [word for word in words if word.startswith("-") or "=" not in word]
    overrides = [as_override(word, multirun) for word in words if word not in flags]
    mistakes: list[HeliocastError] = []

    @hydra.main(str(CONFIG_DIR), "config", version_base="1.3")
    def entry(config: DictConfig) -> None:
        try:
            train_one(config)
        except HeliocastError as error:
            mistakes.append(error)

    # Hydra reads its arguments from sys.argv, and hands errors on only under this variable.
    with (
        patch.object(sys, "argv", ["heliocast train", *flags, *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        try:
            entry()
        except (HydraException, OmegaConfBaseException) as error:
            raise explain(error) from None
    if mistakes:
        raise mistakes[0]
    return 0
