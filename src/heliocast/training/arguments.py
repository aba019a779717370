"""From the arguments of `heliocast.train` and `SolarDataModule` to a job and its data."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.source import DATA_KEYS
from heliocast.data.frames import frame_and_keys, origin_of
from heliocast.data.reader import Reader, plant_keys, without_paths
from heliocast.data.site_data import SiteData
from heliocast.models.base import Model
from heliocast.models.registry import TORCH_MODULES
from heliocast.training.hydra.overrides import literal, override

if TYPE_CHECKING:
    from heliocast.training.hydra.job import Job

Keys = Mapping[str, Any]
Data = pd.DataFrame | pd.Series | str | Path | None

BARE_MODEL = "persistence"  # its YAML file sets no keys, so a user's class can take its place


def frame_and_settings(
    data: Data, settings: Keys | None, pv: Keys | None, data_keys: Keys
) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """The frame, if `data` is one, and all the other arguments as keys of the command."""
    if not isinstance(settings, Mapping | None):
        raise HeliocastError('settings takes a dict of keys, such as {"horizon": "6h"}.')
    frame, data_keys = frame_and_keys(data, checked_data_keys(data_keys))
    return frame, {
        **{f"data.{key}": value for key, value in data_keys.items()},
        **{f"pv.{key}": value for key, value in plant_keys(pv).items()},
        **(settings or {}),
    }


def checked_data_keys(keys: Keys) -> dict[str, Any]:
    """`data.*` keys without their prefix, with their values as the command line would have them."""
    for key in keys:
        if f"data.{key}" not in DATA_KEYS:
            raise HeliocastError(
                f"{key} is not a data key. In train, other keys go in settings={{'{key}': ...}}. "
                + did_you_mean(key, (name.removeprefix("data.") for name in DATA_KEYS))
            )
    return {key: _plain(key, value) for key, value in keys.items()}


def job_for(settings: Keys, config_dir: str | Path | None) -> "Job":
    """The job of these keys. `model` is the name of a YAML file, or a subclass of `Model`."""
    from heliocast.training.hydra.compose import compose_job  # Hydra is slow to import

    if settings.get("sample") is not None:
        raise HeliocastError("sample draws the jobs of a sweep. Use heliocast train -m for that.")
    plain = {
        key: _plain(key, value)
        for key, value in settings.items()
        if value is not None or not key.startswith("data.")
    }
    model = settings.get("model", "lstm")
    if isinstance(model, str):
        return compose_job([override(*item) for item in plain.items()], config_dir or None)
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise HeliocastError(f"Give a subclass of heliocast.Model or a name, not {model!r}.")

    target = plain.pop("model")
    words = [] if plain.get("init_from") else [f"model={BARE_MODEL}"]
    for key, value in plain.items():
        if key.lstrip("+").startswith("model."):  # no file lists the fields of the class
            words.append(f"++{key.lstrip('+')}={literal(value)}")
        else:
            words.append(override(key, value))
    job = compose_job(words, config_dir or None)
    if plain.get("init_from"):
        if job.config["model"].get("_target_") != target:
            raise HeliocastError(f"init_from names a model that is no {target}. Leave model out.")
        return job
    model_keys = {key: value for key, value in job.config["model"].items() if key != "kind"}
    config = job.config | {"model": model_keys | {"_target_": target}}
    name = job.name
    if not job.config["name"]:
        name = model.__name__ + name.removeprefix(BARE_MODEL)
    return replace(job, name=name, model=model.__name__, config=config)


def sites_in(frame: pd.DataFrame | None, job: "Job") -> list[SiteData] | None:
    """The one site that a frame holds. Without a frame, the job's keys name the files."""
    if frame is None:
        return None
    keys = {key: value for key, value in job.source_keys.items() if value is not None}
    reader = Reader.for_keys(keys, frame)
    origin = origin_of(frame)
    if origin is None:
        return [reader.read()]
    reader = replace(reader, saved=origin)
    data = reader.read()
    # The model goes on to read the file that the frame came from, and not the frame.
    source = without_paths(replace(reader.settings, step=data.source.step))
    return [replace(data, source=source, layout=origin.layout)]


def _plain(key: str, value: Any) -> Any:
    """A Python value as the command line would have it."""
    if isinstance(value, pd.DataFrame):
        raise HeliocastError(f"{key} cannot be a frame. Save it as Parquet, and give the path.")
    if isinstance(value, timedelta):
        return format_duration(pd.Timedelta(value))
    if isinstance(value, type):
        return _name_of_class(key, value)
    if isinstance(value, Mapping):
        return {name: _plain(key, item) for name, item in value.items()}
    if (
        key == "callbacks"
        and isinstance(value, list)
        and not all(isinstance(each, str) for each in value)
    ):
        raise HeliocastError("settings names files of callbacks. Give objects as callbacks=[...].")
    if hasattr(value, "tolist"):  # from NumPy
        return value.tolist()
    return value


def _name_of_class(key: str, kind: type) -> str:
    """The name by which a run's settings find the class again."""
    if kind.__qualname__ != kind.__name__:
        raise HeliocastError(
            f"{key} is {kind.__qualname__}, which cannot be found by its name. Define the class "
            "at the top level of a module or a notebook."
        )
    for module in TORCH_MODULES:  # torch.nn.L1Loss, and not torch.nn.modules.loss.L1Loss
        if getattr(sys.modules.get(module), kind.__name__, None) is kind:
            return f"{module}.{kind.__name__}"
    return f"{kind.__module__}.{kind.__name__}"
