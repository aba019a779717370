"""The rules that every model keeps, checked for a user's own on a small made-up site."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site, sun_table
from heliocast.data.reader import Reader
from heliocast.forecast.forecaster import load
from heliocast.models.base import Model
from heliocast.training.hydra.compose import compose_job
from heliocast.training.hydra.job import Job
from heliocast.training.hydra.overrides import literal
from heliocast.training.run import run_job

SITE = Site("check", 48.1, 11.6, 520.0, "Europe/Berlin")
SOURCE = Source(
    name=SITE.name,
    latitude=SITE.latitude,
    longitude=SITE.longitude,
    altitude=SITE.altitude,
    local_timezone=SITE.local_timezone,
    past=("temp_air",),
)
EDGES = pd.date_range("2023-04-01", "2023-05-21", freq="1h", tz="UTC")
CUT = pd.Timestamp("2023-05-12T10:00Z")
WORDS = ["quantiles=[0.1,0.9]", "split.test_start='2023-05-06'", "figures=false", "logger=null"]
QUICK = ["++trainer.max_epochs=2", "++trainer.enable_progress_bar=false"]
VALUES = ["forecast", "q10", "q90"]
TOLERANCE = 0.01  # W/m²
MAX_FALLBACK = 0.25


def check_model(
    model: type[Model] | str,
    settings: Mapping[str, Any] | None = None,
    *,
    config_dir: str | Path | None = None,
) -> None:
    """Check that a model keeps the rules of the built-in ones. It takes some seconds.

    The model must answer, repeat itself under one seed, see nothing after an issue time, and give
    the backtest's forecast again once it has been saved and loaded.

    Args:
        model: A subclass of `Model` or `Network`, or the name of a model's YAML file.
        settings: Its `model.*` keys without their prefix, such as `{"window": 4}`.
        config_dir: The folder with `model/NAME.yaml`, for a name of your own.

    Raises:
        HeliocastError: It names the first rule that is broken, and the usual cause.
    """
    job, frame = _job(model, settings or {}, config_dir), _measurements()
    later = frame["time"] > CUT
    altered = frame.assign(ghi=frame["ghi"].mask(later, 0.8 * frame["ghi"]))
    altered["temp_air"] += 5 * later
    with _backtest(job, frame) as (folder, table):
        if table.loc[table["scored"], "fallback"].mean() > MAX_FALLBACK:
            raise HeliocastError(f"{job.model} gives NaN for most forecasts, though it has data.")
        forecaster, expected = load(folder), table[table["issue_time"] == CUT]
        for _ in range(2):
            _require_same(
                forecaster.forecast(frame[~later], at=CUT),
                expected,
                f"Once saved and loaded, {job.model} does not repeat the backtest. Keep all that "
                "it learns in self.state, change nothing in predict, and read no more than its "
                "lags.",
            )
    known = table["issue_time"] <= CUT
    with _backtest(job, frame) as (_, again):
        _require_same(again, table, f"{job.model} differs from run to run. Seed it with self.seed.")
    with _backtest(job, altered) as (_, again):
        _require_same(
            again[known],
            table[known],
            f"{job.model} sees the future: later measurements change its earlier forecasts. In "
            "predict, treat each issue time of the batch by itself.",
        )


def _job(
    model: type[Model] | str, settings: Mapping[str, Any], config_dir: str | Path | None
) -> Job:
    if isinstance(model, str):
        typed = [f"++model.{key}={literal(value)}" for key, value in settings.items()]
        folder = Path(config_dir) if config_dir else None
        return compose_job([f"model={model}", *WORDS, *QUICK, *typed], folder)
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise HeliocastError(f"Give a subclass of heliocast.Model or a name, not {model!r}.")
    job = compose_job(["model=persistence", *WORDS, *QUICK])
    common = {key: value for key, value in job.config["model"].items() if key != "kind"}
    own = common | {"_target_": f"{model.__module__}.{model.__name__}", **settings}
    return replace(
        job, name=model.__name__, model=model.__name__, config=job.config | {"model": own}
    )


def _measurements() -> pd.DataFrame:
    """Seven weeks of hours, under clouds that last a while."""
    noise = np.random.default_rng(0).normal(size=len(EDGES) - 1)
    index = 0.15 + 0.95 / (1 + np.exp(-lfilter([0.9], [1, -0.9], noise) - 0.5))
    ghi = index * sun_table(SITE, EDGES)["clear_sky"]
    return pd.DataFrame({"time": EDGES[1:], "ghi": ghi, "temp_air": 10 + ghi / 50 + noise})


@contextmanager
def _backtest(job: Job, frame: pd.DataFrame) -> Iterator[tuple[Path, pd.DataFrame]]:
    with TemporaryDirectory() as name:
        run_job(job, Path(name), [Reader(SOURCE, frame=frame).read()])
        yield Path(name), pd.read_parquet(Path(name, "forecasts.parquet"))


def _require_same(table: pd.DataFrame, expected: pd.DataFrame, complaint: str) -> None:
    if not np.allclose(table[VALUES], expected[VALUES], rtol=0, atol=TOLERANCE):
        raise HeliocastError(complaint)
