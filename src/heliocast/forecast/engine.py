"""The engine, which fits a forecasting method and turns its output into forecast tables.

It adds what every method needs: calibrated quantiles, a simpler forecast where the method has no
answer or the sensor is down, physical limits, and the reference that skill is measured against.
The backtest and the live forecast both go through it. It needs neither Lightning nor Hydra.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, Period
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site
from heliocast.data.plant.history import CURVE_MEMORY
from heliocast.data.site_data import FLAG_MEMORY, SiteData, Station
from heliocast.features.issue_times import future_rows
from heliocast.features.nearby import distances
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline, build_timeline
from heliocast.forecast.blend import build_method
from heliocast.forecast.calibration import Calibrated
from heliocast.forecast.capacity import Capacity, with_unsure_curve
from heliocast.forecast.fallback import Basis, freshness, reliance
from heliocast.forecast.pipeline import Pipeline, RunFits
from heliocast.forecast.portfolio import Portfolio
from heliocast.forecast.restrictions import for_scoring, restricted_ahead
from heliocast.forecast.tables import FinalForecast, TableBuilder

log = logging.getLogger(__name__)

MAX_ZENITH = 85.0  # degrees; by default, intervals with a lower sun are not scored
# A backtest with a shorter horizon has no daily totals, since it would have them only near evening.
MIN_TOTALS_HORIZON = 6 * HOUR
# The settings of the simple models that stand beside every method.
ON_CLEAR_SKY_INDEX = {"transforms": ["clear_sky_index"], "covariates": False}


class Forecasts(NamedTuple):
    """The forecast `table`, with a row for each issue time and lead, and its daily `totals`."""

    table: pd.DataFrame
    totals: pd.DataFrame


class Seen(TypedDict):
    """A site, and the period of its data that a model has seen, as ISO times in UTC."""

    name: str
    latitude: float
    longitude: float
    start: str
    end: str


@dataclass
class Provenance:
    """Where a saved model came from. A model of format 1 has only its `id`.

    Attributes:
        id: A hash of the saved model, set as it is saved or loaded.
        trained_from, trained_until: The period that it learned from, as ISO times in UTC.
        validation: Its scores on the validation period, over all sites and leads.
        code: The hashes of the user's own modules, as they were in training.
        validated_until: The end of its validation period, which a refit also learns from.
        inherited: With `init_from`, what the models that it descends from have seen.
    """

    id: str = ""
    trained_from: str | None = None
    trained_until: str | None = None
    validation: dict[str, float | None] = field(default_factory=dict)
    code: list[str] = field(default_factory=list)
    validated_until: str | None = None
    inherited: list[Seen] = field(default_factory=list)


class Engine:
    """A forecasting method for one or more sites, with its calibration and its fallbacks.

    Args:
        run: The run's name, for the tables.
        model: The model's name, for the tables.
        settings: The `model.*` keys.
        task: The step, leads and quantiles to forecast.
        seed: The seed for anything random.
        stations: Each site's place and target. A site's number is its position here.

    Attributes:
        method: The model that the user chose, with calibrated quantiles.
        portfolio: The groups of plants whose totals are forecast too, if there are any.
        climatology: The last fallback: each site's mean clear-sky index.
        reference: CLIPER, the mix of climatology and persistence that skill is measured against.
        weather_only: A regression on the weather forecast alone, which takes over while the
            sensor is down. The list is empty where it is not needed.
        fades: Whether the method leans on the latest measurements, and so is trusted less as
            they grow old.
        reads_nwp: Whether the method uses weather forecasts (numerical weather prediction, NWP).
    """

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
        self.run = run
        self.model = model
        self.settings = settings
        self.task = task
        self.seed = seed
        self.stations = stations
        self.sites = [station.site for station in stations]
        self.provenance = Provenance()

        self.method = Calibrated(build_method(settings, task, seed), task, seed)
        self.portfolio = Portfolio(task)
        self.fades = any(pipeline.models[0].fades for pipeline in self.method.pipelines())
        self.reads_nwp = any(pipeline.reads_nwp for pipeline in self.method.pipelines())

        without_nwp = replace(task, nwp=False)
        without_quantiles = replace(without_nwp, quantiles=())
        self.climatology = _simple_pipeline("climatology", without_nwp, seed)
        self.reference = _simple_pipeline("cliper", without_quantiles, seed)
        self.weather_only: list[Pipeline] = []
        if task.nwp and self.fades:
            self.weather_only.append(_simple_pipeline("mos", task, seed))

    @property
    def history(self) -> int:
        """The number of rows before an issue time that can bear on its forecast."""
        return self.task.delay + max(pipeline.history for pipeline in self.pipelines())

    @property
    def memory(self) -> pd.Timedelta:
        """How far back a file must be read to issue a forecast.

        The checks for faults, and a plant's clear-sky curve, look further back than the models.
        """
        memory = self.history * self.task.step + FLAG_MEMORY
        if self.stations[0].target.is_power:
            memory += CURVE_MEMORY + self.task.span * self.task.step
        return memory

    @property
    def reads_inside(self) -> bool:
        """Whether it learned from a file finer than the step, and can make use of one."""
        return any(
            each.preprocessor.covariates.state.get("inside") and each.models[0].learns
            for each in self.method.pipelines()
        )

    @property
    def past_names(self) -> set[str]:
        """The `data.past` columns that the method has learned from."""
        return {
            str(name).partition("=")[0]  # a column of text has an input for each category
            for pipeline in self.method.pipelines()
            for name in pipeline.preprocessor.covariates.state.get("names", ())
        }

    def pipelines(self) -> Iterator[Pipeline]:
        """The method's pipelines and the simple ones. Saved models depend on this order."""
        yield from (self.climatology, self.reference, *self.method.pipelines(), *self.weather_only)

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state`, by a name that is stable in saved models."""
        parts: dict[str, Any] = {"calibration": self.method.intervals, "totals": self.method.totals}
        parts["portfolio"] = self.portfolio
        for number, pipeline in enumerate(self.pipelines()):
            parts |= {f"{number}.{name}": part for name, part in pipeline.parts().items()}
        return parts

    def stand_in(self, site: Site) -> int:
        """The number of the nearest trained site. At equal distances, one of the same name wins."""
        has_other_name = np.array([known.name != site.name for known in self.sites])
        return int(np.lexsort((has_other_name, distances(site, self.sites)))[0])

    def serving(self, station: Station | None) -> "Engine":
        """The engine itself, or for a new site a copy in which it replaces its `stand_in`.

        Models count in shares of a site's own clear sky and peak, so they serve any site. What is
        fitted for each site, such as the climatology and the calibration, is then the stand-in's.
        """
        if station is None or any(site.name == station.site.name for site in self.sites):
            return self
        target = self.stations[0].target
        if station.target.is_power != target.is_power:
            kind = "a meter's power" if target.is_power else "irradiance"
            raise HeliocastError(
                f"This model forecasts {kind}, and the data of {station.site.name} is of the other "
                "kind. Check data.power and data.ghi."
            )
        stations = list(self.stations)
        stations[self.stand_in(station.site)] = station
        engine = copy(self)
        engine.stations = stations
        engine.sites = [each.site for each in stations]
        return engine

    def timeline(self, measurements: SiteData, period: Period, number: int) -> Timeline:
        """The timeline of site `number`, for forecasts that are issued within `period`."""
        return self.timeline_task(measurements, period, number)()

    def timeline_task(
        self, measurements: SiteData, period: Period, number: int
    ) -> Callable[[], Timeline]:
        """A function that builds `timeline`. It holds no model, so a worker needs no torch."""
        station = self.stations[number]
        as_trained = replace(measurements, site=station.site, target=station.target)
        return partial(build_timeline, as_trained, period, self.history, self.task, number)

    def fit(self, split: Split, run_fits: RunFits, label: str) -> None:
        """Fit the simple models and the method on the split's training period."""
        for pipeline in (self.climatology, self.reference, *self.weather_only):
            for fit in pipeline.fits(split, label):
                fit.start()
            split.train.store.views.pop(pipeline.preprocessor, None)  # to free its arrays
        self.method.fit(split, run_fits, label)
        if split.is_refit and not all(each.state["fitted"].any() for each in self.pipelines()):
            log.warning("There is too little daylight to learn from: the fallback forecasts.")

    def forecast(
        self,
        store: FeatureStore,
        issue_rows: np.ndarray,
        max_zenith: float = MAX_ZENITH,
        live: bool = False,
    ) -> Forecasts:
        """Issue forecasts, and add them up to daily totals.

        Args:
            store: The timeline, with its features.
            issue_rows: The timeline's rows at whose end a forecast is issued.
            max_zenith: Intervals with a lower sun are marked as not scored. In degrees.
            live: Give the total of each day whose remaining daylight is all forecast. Otherwise
                only whole days have one, and today while some of it is still unknown.
        """
        timeline = for_scoring(store.timeline)
        final = self._final_forecast(store, issue_rows)

        climate = self.climatology.models[0].state["outputs"]
        if live or self.task.leads * self.task.step >= MIN_TOTALS_HORIZON:
            totals = self.method.add_up(timeline, issue_rows, final.values, climate)
        else:
            totals = self.method.add_up(timeline, issue_rows[:0], final.values[:0], climate)
        if not live:
            totals = totals[totals.worth_scoring]

        tables = TableBuilder(self.run, self.model, self.stations, self.task, timeline)
        return Forecasts(tables.intervals(issue_rows, final, max_zenith), tables.totals(totals))

    def _final_forecast(self, store: FeatureStore, issue_rows: np.ndarray) -> FinalForecast:
        """Mix the method's forecast with the fallback's, within limits and in the plant's state."""
        timeline = store.timeline
        future = future_rows(self.task, issue_rows)
        dark = timeline.dark[future]
        ceiling = timeline.ceiling[future]

        outputs = self.method.predict(store, issue_rows)
        climatology = self.climatology.predict(store, issue_rows)
        if self.task.quantiles and not self.method.intervals.state:
            # Without calibration, a point forecast borrows climatology's spread.
            is_point_forecast = (outputs == outputs[..., :1]).all(axis=2, keepdims=True)
            climatology_spread = climatology - climatology[..., :1]
            outputs = outputs + is_point_forecast * climatology_spread

        nwp_entries = timeline.runs.as_of(timeline.end[issue_rows, None], timeline.slot[future])
        has_run = nwp_entries >= 0
        answered = np.isfinite(outputs).all(axis=2)
        sensor_freshness = freshness(timeline, issue_rows - self.task.delay)[:, None]

        # Trust is the method's share of the forecast, from 0 to 1. The fallback has the rest.
        trust = answered.astype(float)
        if self.fades:
            reliance_on_sensor = np.where(has_run & self.reads_nwp, reliance(self.task), 1)
            trust *= 1 - (1 - sensor_freshness) * reliance_on_sensor
        needs_fallback = trust < 1
        fallback = self._fallback_forecast(store, issue_rows, needs_fallback, climatology)
        values = trust[..., None] * np.nan_to_num(outputs) + (1 - trust[..., None]) * fallback
        values[..., 1:].sort(axis=2)  # quantiles must not cross

        reference = self.reference.predict(store, issue_rows)[..., 0]
        reference = np.where(np.isnan(reference), climatology[..., 0], reference)

        if self.fades:
            uses_sensor = (answered | dark) & (sensor_freshness > 0)
        else:
            uses_sensor = answered & (not self.reads_nwp)
        falls_back_on_nwp = needs_fallback & bool(self.weather_only)
        uses_nwp = has_run & (self.reads_nwp | falls_back_on_nwp)
        lacks_run = self.reads_nwp & ~has_run
        lacks_something = needs_fallback | lacks_run | timeline.clear_sky_missing[future]

        values.clip(0, ceiling[..., None], out=values)
        reference = reference.clip(0, ceiling)
        capacity = np.ones(future.shape)
        if timeline.is_power:
            plant = Capacity.expected(timeline, self.task, issue_rows)
            capacity = plant.mean
            curve_spread = timeline.plant["curve_spread"][future]
            values = with_unsure_curve(values, curve_spread, self.task.quantiles)
            values = plant.apply(values, self.task.quantiles)
            reference *= capacity
            values = restricted_ahead(values, timeline, self.task, issue_rows)
            reference = restricted_ahead(reference[..., None], timeline, self.task, issue_rows)
            reference = reference[..., 0]
        return FinalForecast(
            values=values,
            reference=reference,
            capacity=capacity,
            fallback=lacks_something & ~dark,
            basis=np.where(uses_sensor, Basis.MEASUREMENTS, 0) | np.where(uses_nwp, Basis.NWP, 0),
            nwp_entries=nwp_entries,
        )

    def _fallback_forecast(
        self,
        store: FeatureStore,
        issue_rows: np.ndarray,
        needed: np.ndarray,
        climatology: np.ndarray,
    ) -> np.ndarray:
        """The weather-only forecast where there is one, and climatology elsewhere.

        Args:
            needed: Where the fallback has a share, shape (issue times, leads).
            climatology: Shape (issue times, leads, 1 + quantiles), as is the result.
        """
        chosen = needed.any(axis=1)
        if not self.weather_only or not chosen.any():
            return climatology
        from_weather = self.weather_only[0].predict(store, issue_rows[chosen])
        fallback = climatology.copy()
        fallback[chosen] = np.where(np.isnan(from_weather), climatology[chosen], from_weather)
        return fallback


def _simple_pipeline(kind: str, task: Task, seed: int) -> Pipeline:
    return Pipeline({"kind": kind, **ON_CLEAR_SKY_INDEX}, task, seed)
