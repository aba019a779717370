"""The Python API: what the commands do, with pandas in and out."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.source import DATA_KEYS
from heliocast.data.load import load_measurements
from heliocast.data.measurements import station_from
from heliocast.evaluate.metrics import score_table
from heliocast.forecast.live.forecaster import Forecaster, load
from heliocast.forecast.live.frames import ORIGIN, Data, one_source, split_data
from heliocast.report.inspection.outputs import clean_table
from heliocast.training.literals import literal

log = logging.getLogger(__name__)

GROUPS = ("model", "experiment")


@dataclass(frozen=True)
class Run:
    """What `train` gives: the run's folder, and the tables and the model in it."""

    folder: Path
    metrics: pd.DataFrame = field(repr=False)
    forecasts: pd.DataFrame = field(repr=False)
    forecaster: Forecaster = field(repr=False)


def read(path: str | Path | None = None, **keys: Any) -> pd.DataFrame:
    """Checked measurements, as `heliocast inspect` writes them: `start, end, ghi, flag`.

    The frame remembers the site and how its file was read, so `train` needs no keys for it.

    Args:
        path: A file, a folder or a glob. Default: the demo data.
        keys: `data.*` keys without their prefix, such as `latitude` and `timezone`.
    """
    source = one_source(split_data(path, keys)[1], None)
    measurements = load_measurements(source)
    for warning in measurements.warnings:
        log.warning(warning)
    frame = clean_table(measurements if source.step else measurements.finer or measurements)
    frame.attrs[ORIGIN] = asdict(measurements.station)
    return frame


def train(
    data: Data = None,
    model: str = "lstm",
    *,
    settings: Mapping[str, Any] | None = None,
    folder: str | Path | None = None,
    config_dir: str | Path | None = None,
    **keys: Any,
) -> Run:
    """Train a model, forecast the test period and score it, as `heliocast train` does.

    Args:
        data: A frame of measurements, or a path. Default: the demo data, or the table `sites`.
        model: The model's name.
        settings: Other keys of the command, such as `{"horizon": "6h", "model.window": 8}`.
        folder: Where the run is written. Default: a new folder under `outputs`.
        config_dir: The folder with `model/NAME.yaml`, for a model of your own.
        keys: `data.*` keys without their prefix, such as `latitude` and `timezone`.
    """
    # Lightning and Hydra take seconds to import, and only training needs them.
    from heliocast.training.config import compose_job
    from heliocast.training.run import run_job

    frame, keys = split_data(data, keys)
    if stray := [key for key in keys if f"data.{key}" not in DATA_KEYS]:
        raise HeliocastError(
            f"{stray[0]} is not a data key. Other keys go in settings={{'{stray[0]}': ...}}. "
            + did_you_mean(f"data.{stray[0]}", DATA_KEYS)
        )
    typed = {"model": model, **{f"data.{key}": keys[key] for key in keys}, **(settings or {})}
    words = [
        f"{'++' * key.startswith('trainer.')}{key}={value if key in GROUPS else _literal(value)}"
        for key, value in typed.items()
        if value is not None or not key.startswith("data.")
    ]
    job = compose_job(words, Path(config_dir) if config_dir else None)
    sites = None
    if frame is not None:
        given = {key: value for key, value in job.config["data"].items() if value is not None}
        source = one_source(given, frame)
        origin = station_from(frame.attrs[ORIGIN]) if ORIGIN in frame.attrs else None
        site = load_measurements(source, frame, trained=origin)
        if origin:  # the model goes on to read the file that the frame came from
            site = replace(
                site, source=replace(source, step=site.source.step), layout=origin.layout
            )
        sites = [site]
    folder = Path(folder).expanduser() if folder else _new_folder()
    metrics = run_job(job, folder, sites)
    return Run(folder, metrics, pd.read_parquet(folder / "forecasts.parquet"), load(folder))


def score(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Scores by site and lead, with pooled `all` rows, from a forecast table."""
    if absent := [
        name for name in ("forecast", "observed", "lead_minutes") if name not in forecasts
    ]:
        raise HeliocastError(f"A forecast table needs the columns {', '.join(absent)}. Add them.")
    return score_table(forecasts)


def _literal(value: Any) -> str:
    if isinstance(value, pd.Timedelta):
        value = format_duration(value)
    return literal(value.tolist() if hasattr(value, "tolist") else value)


def _new_folder() -> Path:
    Path("outputs").mkdir(exist_ok=True)
    return Path(mkdtemp(prefix=f"{pd.Timestamp.now():%Y-%m-%d_%H-%M-%S}_", dir="outputs")).resolve()
