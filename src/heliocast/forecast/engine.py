"""The one path from a timeline to forecast tables. It needs neither Lightning nor Hydra."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, Period
from heliocast.data.plant.curve import CURVE_MEMORY
from heliocast.data.site_data import FLAG_MEMORY, Measurements, Station
from heliocast.features.issue_times import future_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline, build_timeline
from heliocast.forecast.blend import build_method
from heliocast.forecast.calibration import Calibrated
from heliocast.forecast.fallback import freshness, reliance
from heliocast.forecast.pipeline import Fitter, Pipeline
from heliocast.forecast.tables import Settled, Tables

log = logging.getLogger(__name__)

MAX_ZENITH = 85.0
MIN_DAY = DAY - HOUR
ON_THE_INDEX = {"transforms": ["clear_sky_index"], "covariates": False}


class Forecasts(NamedTuple):
    table: pd.DataFrame
    totals: pd.DataFrame


@dataclass
class Provenance:
    """Which model this is. One of format 1 has only its `id`.

    Attributes:
        id: A hash of the saved model, set as it is saved or loaded.
        trained_from, trained_until: The period that it learned from, as ISO times in UTC.
        validation: Its scores on the validation period, over all sites and leads.
        code: The hashes of the user's own modules, as they were in training.
    """

    id: str = ""
    trained_from: str | None = None
    trained_until: str | None = None
    validation: dict[str, float | None] = field(default_factory=dict)
    code: list[str] = field(default_factory=list)


class Engine:
    """A method, with the rules that hold for every method: calibration, fallback and bounds."""

    def __init__(
        self,
        *,
        run: str,
        model: str,
        settings: Mapping[str, Any],
        task: Task,
        seed: int,
        stations: Sequence[Station],
    ) -> None:
        self.run, self.model, self.settings = run, model, settings
        self.task, self.seed, self.stations = task, seed, stations
        self.sites = [station.site for station in stations]
        self.provenance = Provenance()
        self.method = Calibrated(build_method(settings, task, seed), task, seed)
        alone = replace(task, nwp=False)
        self.climatology = Pipeline({"kind": "climatology", **ON_THE_INDEX}, alone, seed)
        self.reference = Pipeline(
            {"kind": "cliper", **ON_THE_INDEX}, replace(alone, quantiles=()), seed
        )
        self.fades = any(each.models[0].fades for each in self.method.pipelines())
        self.reads_nwp = any(each.reads_nwp for each in self.method.pipelines())
        # What takes over from a method that leans on the sensor, while the sensor is down.
        self.weather_only = (
            [Pipeline({"kind": "mos", **ON_THE_INDEX}, task, seed)]
            if task.nwp and self.fades
            else []
        )

    @property
    def history(self) -> int:
        """The number of rows before an issue time that can bear on its forecast."""
        return self.task.delay + max(pipeline.history for pipeline in self.pipelines())

    @property
    def memory(self) -> pd.Timedelta:
        """How much of a file before an issue time can bear on it, through flags and curve too."""
        curve = CURVE_MEMORY + self.task.span * self.task.step
        is_power = self.stations[0].target.is_power
        return self.history * self.task.step + FLAG_MEMORY + (curve if is_power else 0 * DAY)

    @property
    def reads_inside(self) -> bool:
        """Whether it learned from a file finer than the step, and can make use of one."""
        return any(
            each.preprocessor.covariates.state.get("inside") and each.models[0].learns
            for each in self.method.pipelines()
        )

    def pipelines(self) -> Iterator[Pipeline]:
        yield from (self.climatology, self.reference, *self.method.pipelines(), *self.weather_only)

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state`, by a name that is stable in saved models."""
        parts = {"calibration": self.method.intervals, "totals": self.method.totals}
        for number, pipeline in enumerate(self.pipelines()):
            parts |= {f"{number}.{name}": part for name, part in pipeline.parts().items()}
        return parts

    def timeline(self, measurements: Measurements, period: Period, number: int) -> Timeline:
        """The timeline of the site of that number, for forecasts that are issued in the period."""
        station = self.stations[number]
        own = replace(measurements, site=station.site, target=station.target)
        return build_timeline(own, period, self.history, self.task, number)

    def fit(self, split: Split, fitter: Fitter) -> None:
        for pipeline in (self.climatology, self.reference, *self.weather_only):
            pipeline.fit(split, fitter)
        self.method.fit(split, fitter)
        if split.is_refit and not all(each.state["fitted"].any() for each in self.pipelines()):
            log.warning("There is too little daylight to learn from: the fallback forecasts.")

    def forecast(
        self,
        store: FeatureStore,
        issue_rows: np.ndarray,
        max_zenith: float = MAX_ZENITH,
        live: bool = False,
    ) -> Forecasts:
        """The forecasts that are issued at the end of these rows, and their daily totals.

        Totals are for whole days. `live` adds each day whose remaining daylight is all forecast,
        such as today, which is what was measured plus what is to come.
        """
        timeline = store.timeline
        settled = self._settle(store, issue_rows)
        tables = Tables(self.run, self.model, self.stations, self.task, timeline)
        typical = self.climatology.models[0].state["outputs"][timeline.site, 0] * timeline.clear_sky
        fill = np.where(np.isnan(timeline.latest_nwp), typical, timeline.latest_nwp)
        daily = slice(None if live or self.task.leads * self.task.step >= MIN_DAY else 0)
        totals = self.method.add_up(timeline, issue_rows[daily], settled.values[daily], fill)
        return Forecasts(
            tables.intervals(issue_rows, settled, max_zenith),
            tables.totals(totals if live else totals[totals.whole]),
        )

    def _settle(self, store: FeatureStore, issue_rows: np.ndarray) -> Settled:
        timeline, task = store.timeline, self.task
        future = future_rows(task, issue_rows)
        outputs = self.method.predict(store, issue_rows)
        climate = self.climatology.predict(store, issue_rows)
        if task.quantiles and not self.method.intervals.state:
            # With no held-out daylight, a method without quantiles borrows climatology's spread.
            point = (outputs == outputs[..., :1]).all(axis=2, keepdims=True)
            outputs = outputs + point * (climate - climate[..., :1])
        entries = timeline.runs.as_of(timeline.end[issue_rows, None], timeline.slot[future])
        has_run, answered = entries >= 0, np.isfinite(outputs).all(axis=2)
        fresh = freshness(timeline, issue_rows - task.delay)[:, None]
        trust = answered.astype(float)
        if self.fades:
            trust *= 1 - (1 - fresh) * np.where(has_run & self.reads_nwp, reliance(task), 1)
        simpler = climate
        if self.weather_only and (rows := (trust < 1).any(axis=1)).any():
            simpler = climate.copy()
            weather = self.weather_only[0].predict(store, issue_rows[rows])
            simpler[rows] = np.where(np.isnan(weather), climate[rows], weather)
        values = trust[..., None] * np.nan_to_num(outputs) + (1 - trust[..., None]) * simpler
        values[..., 1:].sort(axis=2)
        reference = self.reference.predict(store, issue_rows)[..., 0]
        reference = np.where(np.isnan(reference), climate[..., 0], reference)

        lacks_run = self.reads_nwp & ~has_run
        fallback = (trust < 1) | lacks_run | timeline.clear_sky_missing[future]
        on_nwp = has_run & (self.reads_nwp | bool(self.weather_only) & (trust < 1))
        on_sensor = answered & ((fresh > 0) if self.fades else not self.reads_nwp)
        return Settled(
            values=values.clip(0, timeline.ceiling[future, None], out=values),
            reference=reference.clip(0, timeline.ceiling[future]),
            fallback=fallback & ~timeline.dark[future],
            basis=(on_sensor | timeline.dark[future] & (fresh > 0) & self.fades) + 2 * on_nwp,
            entries=entries,
        )
