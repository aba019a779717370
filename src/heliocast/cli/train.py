"""`heliocast train`: one run, or with -m a sweep of many, and what each prints."""

import logging
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from omegaconf import DictConfig, OmegaConf

from heliocast.cli.main import lasting_imports
from heliocast.cli.overrides import FOLDER_KEYS, as_override, ask_hydra, parse_flags
from heliocast.cli.words import help_text
from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path, folder_name
from heliocast.core.keys import Key
from heliocast.core.settings import Count, check
from heliocast.evaluate.ranking import require_rank_score
from heliocast.evaluate.summary import importance_table, lead_table
from heliocast.evaluate.totals import totals_table
from heliocast.training.hydra.compose import Composer, explained
from heliocast.training.hydra.defaults import TRAIN_KEYS, options
from heliocast.training.hydra.job import key_and_value
from heliocast.training.hydra.overrides import without_null_groups
from heliocast.training.record import read_record
from heliocast.training.sweeps.space import SearchSpace

if TYPE_CHECKING:
    from heliocast.training.sweeps.jobs import Outcome

log = logging.getLogger(__name__)

EXIT_FAILED_JOBS = 1
MAX_SWEEP_MESSAGES = 50  # a sweep prints at most this many different notes and warnings
POOR_SKILL = -0.05  # below this, a model is clearly worse than the reference


def _choices(group: str) -> str:
    return ", ".join(options(group))


GROUP_KEYS = {
    "model": f"{_choices('model')} (default: lstm)",
    "model.*": "the model's settings; --cfg job prints them all",
    "experiment": f"a paper's study, with -m: {_choices('experiment')}",
    "grid": f"a search space, with -m: {_choices('grid')}",
    "callbacks": f"Lightning callbacks: {_choices('callbacks')}, or a file of your own",
    "logger": f"{_choices('logger')}, null, or a file of your own (default: tensorboard)",
}
HYDRA_KEYS = {
    "trainer.*": "arguments of Lightning's Trainer, such as trainer.accelerator=gpu",
    "hydra.run.dir": "the run's folder; the same command and folder resume an interrupted run",
    "-m": "sweep over values such as model=lstm,ar seed=range(3), and rank the jobs",
    "hydra.sweep.dir": "the sweep's folder; jobs that are finished there are skipped",
    "hydra/launcher": "run a sweep in parallel: joblib, submitit_local or submitit_slurm",
    "--config-dir": "a folder with your own model/NAME.yaml, callbacks/NAME.yaml and so on",
    "--cfg job": "print the settings, and do not train",
}
KEYS: dict[str, Key | str] = {**GROUP_KEYS, **TRAIN_KEYS, **HYDRA_KEYS}
HELP = help_text(
    "Train a model, forecast a test period and score it.",
    KEYS,
    "heliocast train model=lstm data.path=site.csv data.latitude=48.1 data.longitude=11.6",
)


def run(words: Sequence[str]) -> int:
    """Run the command with these arguments, and return its exit code."""
    flags = parse_flags(words)
    composer = Composer(flags.config_dir)
    multirun = flags.multirun or "hydra.mode=MULTIRUN" in flags.overrides
    overrides = [as_override(word, multirun) for word in flags.overrides]
    if flags.question:
        flag_words = [word for word in words if word not in flags.overrides]
        print(ask_hydra([*without_null_groups(overrides), *flag_words]), end="")
        return 0
    space = SearchSpace(composer, overrides)
    if multirun:
        return _sweep(space)
    return _train(space)


def _train(space: SearchSpace) -> int:
    """Run the command's one job, and print its scores."""
    overrides = [*space.hydra_words, *space.single()]
    job = space.composer.job(overrides)
    hydra = space.composer.hydra_node(overrides)
    if hydra.runtime.choices["hydra/launcher"] != "basic":
        raise HeliocastError("hydra/launcher runs the jobs of a sweep. Add -m, even for one job.")
    if job.config["sample"] is not None and "sample" in space.typed:
        raise HeliocastError("sample draws the jobs of a sweep. Add -m, and values to draw from.")
    folder = _folder(hydra, space.hydra_words, "hydra.run.dir", job.config["name"])
    with lasting_imports():  # after the settings are read: torch loads slowly
        from heliocast.training.run import run_job

    try:
        metrics = run_job(job, folder)
    except KeyboardInterrupt:
        _say_how_to_resume("hydra.run.dir", folder)
        raise
    for paragraph in _summary(job.name, metrics, folder):
        print(f"\n{paragraph}")
    return 0


def _summary(name: str, metrics: pd.DataFrame, folder: Path) -> Iterator[str]:
    """The paragraphs that end a run's output: its scores, any advice, and where it is."""
    split = "test" if (metrics["split"] == "test").any() else "validation"
    yield f"{split.title()} scores of {name}\n{lead_table(metrics[metrics['split'] == split])}"
    if table := totals_table(_read_scores(folder / "totals_metrics.csv", split)):
        yield table
    if len(portfolio := _read_scores(folder / "portfolio_metrics.csv", split)):
        yield f"The portfolio's total\n{lead_table(portfolio)}"
    if table := totals_table(_read_scores(folder / "portfolio_totals_metrics.csv", split)):
        yield table
    if (folder / "importance.csv").is_file():
        yield importance_table(pd.read_csv(folder / "importance.csv"), metrics)
    pooled = metrics.query("split == @split and site == 'all' and lead_minutes == 'all'")
    if split == "validation" and (pooled["skill"] < POOR_SKILL).any():
        yield (
            "This model did clearly worse than the simple reference, as a short history can cause. "
            "model=cliper, or model=pretrained with no training, may forecast better."
        )
    if split == "validation" and (until := read_record(folder).get("trained_until")):
        end = f"{pd.Timestamp(until).tz_convert('UTC'):%Y-%m-%d %H:%M} UTC"
        yield f"There is no test period. The model has learned from the data up to {end}."
    yield f"The run is in {folder}"


def _read_scores(path: Path, split: str) -> pd.DataFrame:
    """One split's rows in a run's file of scores, or none if the run has no such file."""
    if not path.is_file():
        return pd.DataFrame()
    scores = pd.read_csv(
        path, converters=dict.fromkeys(["site", "lead_minutes", "days_ahead"], str)
    )
    return scores[scores["split"] == split]


def _sweep(space: SearchSpace) -> int:
    """Run the jobs of a sweep, and write and print their ranking."""
    config = space.composer.load(space.common())
    with explained():
        rank_by = OmegaConf.select(config, "score.rank_by")
        sample = OmegaConf.select(config, "sample")
        seed = OmegaConf.select(config, "seed")
    require_rank_score(rank_by)
    grid_size = space.size
    if sample is not None:
        check("sample", sample, Count)
        check("seed", seed, int)
        space.sample(sample, seed)
    space.require_limit()
    folder = _folder(config.hydra, space.hydra_words, "hydra.sweep.dir")
    if config.hydra.runtime.choices["hydra/sweeper"] != "basic":
        raise HeliocastError(
            "A sweep tries every combination, or with sample=N a random N. Leave out hydra/sweeper."
        )
    if any(word.startswith("hydra.sweep.subdir=") for word in space.hydra_words):
        log.warning("hydra.sweep.subdir is not used: jobs' folders are named by their settings.")
    # After the settings are read: these import torch, which loads slowly.
    from heliocast.training.sweeps.results import SweepResults
    from heliocast.training.sweeps.sweep import Sweep

    sweep = Sweep(space, config, folder, partial(_print_job, total=space.size, rank_by=rank_by))
    jobs = "1 job" if space.size == 1 else f"{space.size:,} jobs"
    drawn = f", drawn from {grid_size:,}," if space.size < grid_size else ""
    with _each_message_once():
        sweep.check()
        print(f"{jobs}{drawn} in {folder}", flush=True)
        try:
            sweep.run()
        except KeyboardInterrupt:
            print(f"\n{SweepResults(sweep.outcomes, rank_by).text()}")
            _say_how_to_resume("hydra.sweep.dir", folder)
            raise
    results = SweepResults(sweep.outcomes, rank_by)
    results.write(folder)
    print(f"\n{results.text()}\n\nThe sweep is in {folder}")
    return EXIT_FAILED_JOBS if results.failures else 0


def _print_job(outcome: "Outcome", total: int, rank_by: str) -> None:
    from heliocast.training.sweeps.results import job_line

    # One write, as workers share the output.
    print(f"{job_line(outcome, total, rank_by)}\n", end="", flush=True)


def _folder(hydra: DictConfig, overrides: Sequence[str], key: str, name: str | None = None) -> Path:
    """The output folder that `key` names, or the other of `FOLDER_KEYS` if only that was given.

    TensorBoard shows a run under its folder's name, so `name` is added to one made from the time.
    """
    given = FOLDER_KEYS & {key_and_value(word)[0] for word in overrides}
    if len(given) == 1:
        (key,) = given
    node = hydra.run if key == "hydra.run.dir" else hydra.sweep
    with explained():
        text = str(node.dir)
    if name and "${now:" in str(node):
        text += f"_{folder_name(name)}"
    return as_path(key, text).absolute()


def _say_how_to_resume(key: str, folder: Path) -> None:
    if folder.is_dir():
        word = shlex.quote(f"{key}={folder}")
        print(f"\nTo resume, repeat the command with {word}", file=sys.stderr)


@contextmanager
def _each_message_once() -> Iterator[None]:
    """Of all that jobs log, show warnings and notes on the data, and each only once."""
    seen: set[str] = set()

    def is_news(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        # `announce`, in training/run_data.py, logs the notes on the data.
        is_wanted = record.levelno >= logging.WARNING or record.funcName == "announce"
        if not is_wanted or message in seen or len(seen) >= MAX_SWEEP_MESSAGES:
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
