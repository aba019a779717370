"""`heliocast train`: one run, or a Hydra multirun."""

import logging
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn
from unittest.mock import patch

import hydra
from hydra._internal.utils import get_args_parser
from omegaconf import DictConfig

from heliocast.cli.overrides import FOLDER_KEYS, as_override
from heliocast.cli.words import help_text
from heliocast.core.errors import HeliocastError
from heliocast.core.keys import Key
from heliocast.core.source import DATA_KEYS
from heliocast.evaluate.summary import lead_table
from heliocast.training.config import CONFIG_DIR, Composer, explained, key_and_value
from heliocast.training.sweeps.grid import Grid

if TYPE_CHECKING:
    from heliocast.training.sweeps.jobs import Outcome

log = logging.getLogger(__name__)

EXIT_FAILED_JOBS = 1
MOST_REMARKS = 50


def _choices(group: str) -> str:
    return ", ".join(sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml")))


KEYS: dict[str, Key | str] = {
    "model": _choices("model"),
    "model.*": "The model's settings; --cfg job prints them all",
    "experiment": f"A paper's study, with -m: {_choices('experiment')}",
    "grid": f"A search space, with -m: {_choices('grid')}",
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
    "-m": "Sweep over values such as model=lstm,ar seed=range(3), and rank the jobs",
    "hydra.sweep.dir": "The sweep's folder. Jobs that are finished there are skipped",
    "hydra/launcher": "Run a sweep in parallel: joblib, submitit_local or submitit_slurm",
    "--config-dir": "A folder with model/NAME.yaml for a model of your own",
}
HELP = help_text(
    "Train a model, forecast a test period and score it.",
    KEYS,
    "heliocast train model=lstm data.path=site.csv data.latitude=48.1 data.longitude=11.6",
)


def run(words: Sequence[str]) -> int:
    parser = get_args_parser()
    with patch.object(parser, "error", _refuse):
        flags = parser.parse_intermixed_args(words)
    if flags.config_path or flags.config_name or flags.experimental_rerun:
        _refuse("only --config-dir adds to the configs")
    composer = Composer(Path(flags.config_dir) if flags.config_dir else None)
    multirun = flags.multirun or "hydra.mode=MULTIRUN" in flags.overrides
    overrides = [as_override(word, multirun) for word in flags.overrides]
    if flags.cfg or flags.info or flags.hydra_help or flags.shell_completion:
        _ask_hydra([*(word for word in words if word not in flags.overrides), *overrides])
        return 0
    grid = Grid(composer, overrides)
    return _sweep(grid) if multirun else _train(grid)


def _train(grid: Grid) -> int:
    overrides = [*grid.hydra, *grid.single()]
    job = grid.composer.job(overrides)
    config = grid.composer.load(overrides)
    if config.hydra.runtime.choices["hydra/launcher"] != "basic":
        raise HeliocastError("hydra/launcher runs the jobs of a sweep. Add -m, even for one job.")
    folder = _folder(config, grid.hydra, "hydra.run.dir")
    from heliocast.training.run import run_job  # after the settings are read: torch loads slowly

    try:
        metrics = run_job(job, folder)
    except KeyboardInterrupt:
        _say_how_to_resume("hydra.run.dir", folder)
        raise
    print(f"\nTest scores of {job.name}\n{lead_table(metrics[metrics['split'] == 'test'])}")
    print(f"\nThe run is in {folder}")
    return 0


def _sweep(grid: Grid) -> int:
    grid.require_limit()
    config = grid.composer.load(grid.common())
    folder = _folder(config, grid.hydra, "hydra.sweep.dir")
    if config.hydra.runtime.choices["hydra/sweeper"] != "basic":
        raise HeliocastError("A sweep tries every combination. Leave out hydra/sweeper.")
    if any(word.startswith("hydra.sweep.subdir=") for word in grid.hydra):
        log.warning("hydra.sweep.subdir is not used: jobs' folders are named by their settings.")
    from heliocast.training.sweeps.ranking import Ranking
    from heliocast.training.sweeps.sweep import Sweep

    sweep = Sweep(grid, config, folder, partial(_print_job, total=grid.size))
    with _remarks_once():
        sweep.check()
        print(f"{grid.size:,} job{'s' * (grid.size > 1)} in {folder}", flush=True)
        try:
            sweep.run()
        except KeyboardInterrupt:
            print(f"\n{Ranking(sweep.outcomes).text()}")
            _say_how_to_resume("hydra.sweep.dir", folder)
            raise
    ranking = Ranking(sweep.outcomes)
    ranking.write(folder)
    print(f"\n{ranking.text()}\n\nThe sweep is in {folder}")
    return EXIT_FAILED_JOBS if ranking.failures else 0


def _print_job(outcome: "Outcome", total: int) -> None:
    from heliocast.training.sweeps.ranking import job_line

    print(f"{job_line(outcome, total)}\n", end="", flush=True)  # one write, as workers share it


def _folder(config: DictConfig, overrides: Sequence[str], key: str) -> Path:
    """The folder of `key`, or of the other folder key if only that was typed."""
    typed = FOLDER_KEYS & {key_and_value(word)[0] for word in overrides}
    mode = (typed.pop() if len(typed) == 1 else key).split(".")[1]
    with explained():
        return Path(str(config.hydra[mode].dir)).absolute()


def _say_how_to_resume(key: str, folder: Path) -> None:
    if folder.is_dir():
        word = shlex.quote(f"{key}={folder}")
        print(f"\nTo resume, repeat the command with {word}", file=sys.stderr)


@contextmanager
def _remarks_once() -> Iterator[None]:
    """Of all that jobs log, show warnings and notes on the data, and each only once."""
    seen: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        wanted = record.levelno >= logging.WARNING or record.funcName == "announce"
        if not wanted or message in seen or len(seen) >= MOST_REMARKS:
            return False
        seen.add(message)
        return True

    consoles = list(logging.getLogger("heliocast").handlers)
    for console in consoles:
        console.addFilter(is_news)
    try:
        yield
    finally:
        for console in consoles:
            console.removeFilter(is_news)


def _ask_hydra(arguments: list[str]) -> None:
    """Let Hydra answer a flag such as --cfg."""
    # It reads sys.argv, and hands errors on only under this variable.
    with (
        patch.object(sys, "argv", ["heliocast train", *arguments]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        explained(),
    ):
        hydra.main(str(CONFIG_DIR), "config", version_base="1.3")(lambda config: None)()


def _refuse(message: str) -> NoReturn:
    raise HeliocastError(f"The flags cannot be read: {message}. --help lists them.")
