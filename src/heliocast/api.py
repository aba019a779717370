"""The Python API: what the commands do, with pandas in and out."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.files import as_path, folder_name
from heliocast.core.source import DATA_KEYS
from heliocast.data.frames import frame_and_keys, origin_of, remember_origin
from heliocast.data.reader import Reader, plant_keys, without_paths
from heliocast.data.site_data import SiteData
from heliocast.evaluate.metrics import score_table
from heliocast.forecast.forecaster import Forecaster, load
from heliocast.report.inspection.outputs import clean_table
from heliocast.training.hydra.overrides import override

log = logging.getLogger(__name__)

Keys = Mapping[str, Any]


@dataclass(frozen=True)
class Run:
    """What `train` gives: the run's folder, and the tables and the model in it.

    Attributes:
        folder: Where the run was written.
        metrics: Scores, with a row for each split, site and lead, and pooled rows under `all`.
        forecasts: The test forecasts, with a row for each site, issue time and lead. Values are
            interval means in the column `unit`, W/m² or kW. Empty with `split.test_length=0d`.
        forecaster: The trained model, as `load(folder)` gives it.
        totals: The test forecasts' daily energy in kWh/m² or kWh, with a row for each site, issue
            time and whole local day in the horizon. Empty if the horizon holds no whole day.
    """

    folder: Path
    metrics: pd.DataFrame = field(repr=False)
    forecasts: pd.DataFrame = field(repr=False)
    forecaster: Forecaster = field(repr=False)
    totals: pd.DataFrame = field(repr=False, default_factory=pd.DataFrame)


def read(path: str | Path | None = None, *, pv: Keys | None = None, **keys: Any) -> pd.DataFrame:
    """Read and check measurements, as `heliocast inspect` does.

    Args:
        path: A file, a folder or a glob. Default: the demo data.
        pv: `pv.*` keys without their prefix, such as `{"kwp": 10, "tilt": 30, "azimuth": 180}`.
        keys: `data.*` keys without their prefix, such as `latitude`, `timezone` and `power`.

    Returns:
        A row for each interval: `start` and `end` in UTC, its mean `ghi` in W/m² (or with `power=`,
        its mean `power` in kW), `flag`, and any columns that `clear_sky` and `past` name. The frame
        remembers the site and how its file was read, so `train` needs no keys for it.
    """
    frame, keys = frame_and_keys(path, _source_keys(keys))
    if frame is not None:
        raise HeliocastError("read takes a path. Give a frame straight to train or forecast.")
    reader = Reader.for_keys(keys | {"pv": plant_keys(pv)})
    data = reader.read()
    for warning in data.warnings:
        log.warning(warning)
    frame = clean_table(data if reader.source.step else data.finer or data)
    remember_origin(frame, data.station, reader.source.nwp)
    return frame


def train(
    data: pd.DataFrame | pd.Series | str | Path | None = None,
    model: str = "lstm",
    *,
    settings: Keys | None = None,
    folder: str | Path | None = None,
    config_dir: str | Path | None = None,
    pv: Keys | None = None,
    **keys: Any,
) -> Run:
    """Train a model, forecast the test period and score it, as `heliocast train` does.

    Args:
        data: A path, a frame from `read`, or any frame or series with timestamps in its index or in
            a column. Values are in W/m² unless `unit` says otherwise, and `power` names the column
            of a plant's meter. Default: the demo data, or the table `sites`.
        model: The model's name.
        settings: Other keys of the command, such as `{"horizon": "6h", "model.window": 8}`. A key
            that the config lacks starts with `+`, and a `_target_` may be the class itself.
        folder: Where the run is written. Default: a new folder under `outputs`.
        config_dir: The folder with your own `model/NAME.yaml`, `callbacks/NAME.yaml` and so on.
        pv: `pv.*` keys without their prefix, such as `{"kwp": 10, "tilt": 30, "azimuth": 180}`.
        keys: `data.*` keys without their prefix, such as `latitude`, `timezone` and `nwp`.

    Returns:
        The run, with its scores, its forecasts and its forecaster.
    """
    # Lightning and Hydra take seconds to import, and only training needs them.
    from heliocast.training.hydra.compose import compose_job
    from heliocast.training.run import run_job

    if not isinstance(settings, Mapping | None):
        raise HeliocastError('settings takes a dict of keys, such as {"horizon": "6h"}.')
    place = as_path("folder", folder) if folder else None
    frame, keys = frame_and_keys(data, _source_keys(keys))
    typed = {
        "model": model,
        **{f"data.{key}": value for key, value in keys.items()},
        **{f"pv.{key}": value for key, value in plant_keys(pv).items()},
        **(settings or {}),
    }
    words = [
        override(key, _plain(key, value))
        for key, value in typed.items()
        if value is not None or not key.startswith("data.")
    ]
    job = compose_job(words, config_dir or None)
    if typed.get("sample") is not None:
        raise HeliocastError("sample draws the jobs of a sweep. Use heliocast train -m for that.")
    sites = None if frame is None else [_site_data(frame, job.source_keys)]
    place = place or _new_folder(job.config["name"])
    metrics = run_job(job, place, sites)
    forecasts, totals = (_table(place / f"{name}.parquet") for name in ("forecasts", "totals"))
    return Run(place, metrics, forecasts, load(place), totals)


def score(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Score a forecast table.

    Args:
        forecasts: A row for each forecast, with at least `forecast`, `observed` and `lead_minutes`.
            Values are in W/m², or in kW where the column `unit` says so. `reference` adds skill,
            quantile columns such as `q10` add their scores, and `scored` chooses the rows.

    Returns:
        A row for each run, site and lead, and pooled rows under `all`. Errors are in the table's
        unit; `nrmse`, `mape`, `skill` and `coverage` are fractions.
    """
    if not isinstance(forecasts, pd.DataFrame):
        raise HeliocastError("score takes a forecast table as a DataFrame, such as run.forecasts.")
    if absent := [
        name for name in ("forecast", "observed", "lead_minutes") if name not in forecasts
    ]:
        raise HeliocastError(f"A forecast table needs the columns {', '.join(absent)}. Add them.")
    return score_table(forecasts)


def _source_keys(keys: Keys) -> dict[str, Any]:
    for key in keys:
        if f"data.{key}" not in DATA_KEYS:
            raise HeliocastError(
                f"{key} is not a data key. In train, other keys go in settings={{'{key}': ...}}. "
                + did_you_mean(key, (name.removeprefix("data.") for name in DATA_KEYS))
            )
    return {key: _plain(key, value) for key, value in keys.items()}


def _plain(key: str, value: Any) -> Any:
    """A Python value as the command line would have it."""
    if isinstance(value, pd.DataFrame):
        raise HeliocastError(f"{key} cannot be a frame. Save it as Parquet, and give the path.")
    if isinstance(value, timedelta):
        return format_duration(pd.Timedelta(value))
    if isinstance(value, type):
        return f"{value.__module__}.{value.__name__}"
    if isinstance(value, Mapping):
        return {name: _plain(key, item) for name, item in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def _site_data(frame: pd.DataFrame, keys: Keys) -> SiteData:
    reader = Reader.for_keys({key: each for key, each in keys.items() if each is not None}, frame)
    origin = origin_of(frame)
    if origin is None:
        return reader.read()
    reader = replace(reader, saved=origin)
    data = reader.read()
    # The model goes on to read the file that the frame came from, and not the frame.
    source = without_paths(replace(reader.settings, step=data.source.step))
    return replace(data, source=source, layout=origin.layout)


def _table(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path) if path.is_file() else pd.DataFrame()


def _new_folder(name: str | None) -> Path:
    """TensorBoard calls a run by its folder, so that ends in the run's name."""
    suffix = f"_{folder_name(name)}" if name else ""
    try:
        Path("outputs").mkdir(exist_ok=True)
        return Path(
            mkdtemp(suffix, f"{pd.Timestamp.now():%Y-%m-%d_%H-%M-%S}_", "outputs")
        ).resolve()
    except OSError as error:
        raise HeliocastError(
            f"Cannot write to {Path('outputs').absolute()}: {error.strerror}. Give folder=."
        ) from None
