"""Forecasts of solar irradiance and power from a site's own measurements, with honest scores.

The names here are the stable interface. Everything under them may move.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from heliocast.api import Run, read, score, train
    from heliocast.core.errors import HeliocastError
    from heliocast.features.batch import Batch
    from heliocast.forecast.forecaster import Forecaster, load, pretrained
    from heliocast.models.base import Model
    from heliocast.models.network import Network
    from heliocast.service.archive import read_archive
    from heliocast.training.contract import check_model
    from heliocast.training.datamodule import SolarDataModule
    from heliocast.training.lightning_module import ForecastModule

__all__ = [
    "Batch",
    "ForecastModule",
    "Forecaster",
    "HeliocastError",
    "Model",
    "Network",
    "Run",
    "SolarDataModule",
    "check_model",
    "load",
    "pretrained",
    "read",
    "read_archive",
    "score",
    "train",
]

_ELSEWHERE = {
    "Batch": "features.batch",
    "ForecastModule": "training.lightning_module",
    "HeliocastError": "core.errors",
    "Model": "models.base",
    "Network": "models.network",
    "SolarDataModule": "training.datamodule",
    "check_model": "training.contract",
    "pretrained": "forecast.forecaster",
    "read_archive": "service.archive",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that each command loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module 'heliocast' has no attribute '{name}'")
    return getattr(import_module(f"heliocast.{_ELSEWHERE.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
