"""The Python API: what the commands do, with pandas in and out."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Any

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path, folder_name
from heliocast.data.frames import frame_and_keys, remember_origin
from heliocast.data.reader import Reader, plant_keys
from heliocast.evaluate.metrics import score_table
from heliocast.forecast.forecaster import Forecaster, load
from heliocast.models.base import Model
from heliocast.report.inspection.outputs import clean_table
from heliocast.training.arguments import (
    Keys,
    checked_data_keys,
    frame_and_settings,
    job_for,
    sites_in,
)

if TYPE_CHECKING:
    from lightning import Callback
    from torch import nn

log = logging.getLogger(__name__)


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

    @property
    def network(self) -> "nn.Module | None":
        """The fitted `nn.Module`, a `ModuleList` if there are several, or None if there is none."""
        from torch import nn

        assert self.forecaster.engine is not None
        pipelines = self.forecaster.engine.method.pipelines()
        models = [model for pipeline in pipelines for model in pipeline.models]
        modules = [getattr(model, "module", None) for model in models]
        networks = [module for module in modules if isinstance(module, nn.Module)]
        if len(networks) > 1:
            return nn.ModuleList(networks)
        return networks[0] if networks else None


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
    frame, keys = frame_and_keys(path, checked_data_keys(keys))
    if frame is not None:
        raise HeliocastError("read takes a path. Give a frame straight to train or forecast.")
    reader = Reader.for_keys(keys | {"pv": plant_keys(pv)})
    data = reader.read()
    for warning in data.warnings:
        log.warning(warning)
    frame = clean_table(data if reader.source.step else data.finer or data)
    remember_origin(frame, data.station, reader.source)
    return frame


def train(
    data: pd.DataFrame | pd.Series | str | Path | None = None,
    model: str | type[Model] | None = None,
    *,
    settings: Keys | None = None,
    callbacks: Sequence["Callback"] = (),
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
        model: The model's name, or a subclass of `Model` or `Network`. Default: `lstm`, or the
            model that the setting `init_from` names.
        settings: Other keys of the command, such as `{"horizon": "6h", "model.window": 8}`. A key
            that the config lacks starts with `+`, and a `_target_` may be the class itself.
        callbacks: Lightning callbacks, which each fit of a network gets.
        folder: Where the run is written. Default: a new folder under `outputs`.
        config_dir: The folder with your own `model/NAME.yaml`, `callbacks/NAME.yaml` and so on.
        pv: `pv.*` keys without their prefix, such as `{"kwp": 10, "tilt": 30, "azimuth": 180}`.
        keys: `data.*` keys without their prefix, such as `latitude`, `timezone` and `nwp`.

    Returns:
        The run, with its scores, its forecasts and its forecaster.
    """
    from heliocast.training.run import run_job  # Lightning takes seconds to import

    place = as_path("folder", folder) if folder else None
    frame, given = frame_and_settings(data, settings, pv, keys)
    job = job_for(given if model is None else {"model": model, **given}, config_dir)
    callback_objects = _checked_callbacks(callbacks)
    sites = sites_in(frame, job)
    place = place or _new_folder(job.config["name"])
    metrics = run_job(job, place, sites, callback_objects)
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


def _checked_callbacks(callbacks: Any) -> list["Callback"]:
    from lightning import Callback

    listed = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    for callback in listed:
        if not isinstance(callback, Callback):
            raise HeliocastError(
                f"callbacks takes Lightning's Callback objects, and not {callback!r}. To choose a "
                'file of the group, give settings={"callbacks": "NAME"}.'
            )
    return listed


def _table(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path) if path.is_file() else pd.DataFrame()


def _new_folder(name: str | None) -> Path:
    """A new folder under `outputs`. It ends in the run's name, for TensorBoard to show."""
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
