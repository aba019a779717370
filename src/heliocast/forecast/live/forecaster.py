"""A fitted model, ready for new measurements."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.plant import parse_plant
from heliocast.forecast.engine import Engine
from heliocast.forecast.live.frames import Data, one_source, split_data
from heliocast.forecast.live.issue import (
    Issued,
    choose_site,
    issue_forecast,
    live_source,
    parse_at,
    read_latest,
)
from heliocast.forecast.live.power import power_columns
from heliocast.forecast.storage import load_engine

log = logging.getLogger(__name__)


class Forecaster:
    """Issues forecasts. `heliocast.load`, `heliocast.pretrained` and `Run.forecaster` give one."""

    def forecast(
        self,
        data: Data,
        *,
        at: str | pd.Timestamp | None = None,
        pv: Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> pd.DataFrame:
        """One forecast table, as `heliocast predict` writes it.

        Args:
            data: A frame of measurements, or the path of a file, a folder or a glob.
            at: The issue time, or "now". Default: the end of the last complete interval.
            pv: The `pv.*` keys without their prefix, for plant power.
            keys: `data.*` keys without their prefix, such as `site`. They win over saved ones.
        """
        frame, keys = split_data(data, keys)
        return self._issue(frame, at, pv, keys).table

    def _issue(
        self, frame: pd.DataFrame | None, at: Any, pv: Any, keys: Mapping[str, Any]
    ) -> Issued:
        plant = parse_plant(pv)
        planes = plant.planes if plant else []
        issued = self._irradiance(frame, at, keys)
        if planes and len(issued.table):
            for name, power in power_columns(plant, issued.site, issued.table).items():
                issued.table[name] = power
        return issued

    def _irradiance(self, frame: pd.DataFrame | None, at: Any, keys: Mapping[str, Any]) -> Issued:
        raise NotImplementedError


class Trained(Forecaster):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def __repr__(self) -> str:
        sites = ", ".join(site.name for site in self._engine.sites)
        return f"<Forecaster {self._engine.run} for {sites}>"

    def _irradiance(self, frame: pd.DataFrame | None, at: Any, keys: Mapping[str, Any]) -> Issued:
        engine = self._engine
        number = choose_site(engine, keys.get("site"))
        source = live_source(engine.stations[number].source, keys, frame)
        when = parse_at(at, engine.sites[number].local_timezone)
        return issue_forecast(
            engine, read_latest(engine, number, source, frame, when), number, when
        )


class Shipped(Forecaster):
    def __init__(self, task: Mapping[str, Any]) -> None:
        self._task = task

    def __repr__(self) -> str:
        return "<Forecaster pretrained>"

    def _irradiance(self, frame: pd.DataFrame | None, at: Any, keys: Mapping[str, Any]) -> Issued:
        from heliocast.forecast.live import (
            zero_shot,  # it needs torch, which many trained models do not
        )

        source = replace(one_source(keys, frame), past=None)
        measurements = zero_shot.read_new_site(source, frame, None)
        when = parse_at(at, measurements.site.local_timezone)
        if when is not None:
            measurements = zero_shot.read_new_site(source, frame, when)
        for note in measurements.notes:
            log.info(note)
        engine = zero_shot.shipped_engine(measurements, self._task)
        return issue_forecast(engine, measurements, 0, when)


def load(run: str | Path) -> Forecaster:
    """The model of a run's folder, or of a copy of its `model` folder. No code in it is run."""
    return Trained(load_engine(run))


def pretrained(horizon: str = "3h", quantiles: Sequence[float] = ()) -> Forecaster:
    """The shipped model, which forecasts for any site from its coordinates and latest data."""
    try:
        levels = [float(level) for level in quantiles]
    except (TypeError, ValueError):
        raise HeliocastError("quantiles takes a list of fractions, such as [0.1,0.9].") from None
    return Shipped({"horizon": horizon, "quantiles": levels})
