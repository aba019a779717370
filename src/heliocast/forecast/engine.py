"""The one path from a timeline to a forecast table. It needs neither Lightning nor Hydra."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.quantiles import quantile_column
from heliocast.data.measurements import Station
from heliocast.features.running import age_of_last, last_row
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.forecast.blend import build_method
from heliocast.forecast.calibration import Calibration
from heliocast.forecast.pipeline import Pipeline

FADE_TIME = 6 * HOUR  # of missing daylight, in which a forecast's edge on climatology falls by e


class Engine:
    """A method, with the rules that hold for every method: fallback, calibration and bounds."""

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
        self.method = build_method(settings, task, seed)
        learners = [each for each in self.method.pipelines() if each.models[0].learns_quantiles]
        refitted = any(each.layout.refit and each.models[0].by_gradient for each in learners)
        self.calibration = Calibration(task.quantiles, bool(learners), refitted)
        index = {"transforms": ["clear_sky_index"], "covariates": False}
        self.climatology = Pipeline({"kind": "climatology", **index}, task, seed)
        self.reference = Pipeline({"kind": "cliper", **index}, replace(task, quantiles=()), seed)

    @property
    def history(self) -> int:
        """The number of rows before an issue time that can bear on its forecast."""
        return max(self.method.history, self.reference.history)

    @property
    def reads_inside(self) -> bool:
        """Whether it learned from a file finer than the step, and can make use of one."""
        return any(
            each.covariates.state.get("inside") and each.models[0].learns
            for each in self.method.pipelines()
        )

    def pipelines(self) -> Iterator[Pipeline]:
        yield from (self.climatology, self.reference, *self.method.pipelines())

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state`, by a name that is stable in saved models."""
        parts = {"calibration": self.calibration}
        for number, pipeline in enumerate(self.pipelines()):
            parts |= {f"{number}.{name}": part for name, part in pipeline.parts().items()}
        return parts

    def future_rows(self, issue_rows: np.ndarray) -> np.ndarray:
        return issue_rows[:, None] + np.arange(1, self.task.leads + 1)

    def predict(self, timeline: Timeline, issue_rows: np.ndarray) -> np.ndarray:
        """The method's own outputs, as `Pipeline.predict` gives them. It is not asked at night."""
        future = self.future_rows(issue_rows)
        outputs = np.full((*future.shape, 1 + len(self.task.quantiles)), np.nan)
        asked = (~timeline.dark[future] & self.task.within_hours(timeline.clock[future])).any(1)
        if asked.any():
            # A recursion may diverge, which counts as no answer.
            with np.errstate(over="ignore", invalid="ignore"):
                outputs[asked] = self.method.predict(timeline, issue_rows[asked])
        return np.where(np.isfinite(outputs), _bounded(outputs, timeline, future), np.nan)

    def calibrate(self, timeline: Timeline, issue_rows: np.ndarray, outputs: np.ndarray) -> None:
        if self.task.quantiles:
            self.calibration.fit(outputs, timeline, self.future_rows(issue_rows), len(self.sites))

    def table(
        self, timeline: Timeline, issue_rows: np.ndarray, outputs: np.ndarray, max_zenith: float
    ) -> pd.DataFrame:
        """The forecast table, from the outputs of `predict`."""
        future = self.future_rows(issue_rows)
        climate = self.climatology.predict(timeline, issue_rows)
        values, fallback = self._settle(timeline, issue_rows, outputs, climate)
        reference = self.reference.predict(timeline, issue_rows)
        reference = np.where(np.isnan(reference), climate[..., :1], reference)
        shown = self.task.within_hours(timeline.clock)[future]
        rows, issues = future[shown], np.broadcast_to(issue_rows[:, None], shown.shape)[shown]
        scored = np.isfinite(timeline.observed) & (self.task.daily | (timeline.zenith < max_zenith))
        lead = (timeline.end[rows] - timeline.end[issues]) / np.timedelta64(1, "m")
        nothing = np.zeros(len(rows), dtype=np.int8)
        columns = {
            "run": _labels(nothing, [self.run]),
            "model": _labels(nothing, [self.model]),
            "site": _labels(timeline.site[rows], [site.name for site in self.sites]),
            "issue_time": pd.DatetimeIndex(timeline.end[issues], tz="UTC"),
            "start": pd.DatetimeIndex(timeline.start[rows], tz="UTC"),
            "end": pd.DatetimeIndex(timeline.end[rows], tz="UTC"),
            "lead_minutes": lead if self.task.step_seconds % 60 else lead.astype(np.int64),
            "forecast": values[shown, 0],
            "observed": timeline.observed[rows],
            "reference": _bounded(reference, timeline, future)[shown, 0],
            "clear_sky": timeline.clear_sky[rows],
            "zenith": timeline.zenith[rows],
            "scored": scored[rows],
            "fallback": fallback[shown],
        }
        for number, level in enumerate(self.task.quantiles, start=1):
            columns[quantile_column(level)] = values[shown, number]
        return pd.DataFrame(columns, copy=False)

    def _settle(
        self, timeline: Timeline, issue_rows: np.ndarray, outputs: np.ndarray, climate: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Final values, and where climatology or a modelled clear sky had a hand in them."""
        future = self.future_rows(issue_rows)
        if self.calibration.state:
            outputs = self.calibration.apply(outputs, timeline, future)
        elif self.task.quantiles:
            # With no held-out daylight, a method without quantiles borrows climatology's spread.
            point = (outputs == outputs[..., :1]).all(axis=2, keepdims=True)
            outputs = outputs + point * (climate - climate[..., :1])
        trust = np.isfinite(outputs).all(axis=2).astype(float)
        if self.method.fades:
            trust *= _freshness(timeline, issue_rows)[:, None]
        weight = trust[..., None]
        values = weight * np.nan_to_num(outputs) + (1 - weight) * climate
        values[..., 1:].sort(axis=2)
        fallback = ((trust < 1) | timeline.stand_in[future]) & ~timeline.dark[future]
        return _bounded(values, timeline, future), fallback


def _freshness(timeline: Timeline, issue_rows: np.ndarray) -> np.ndarray:
    """1 with the last daylight measured, less as daylight goes unmeasured, and 0 after a day."""
    day = DAY // timeline.step
    measured = np.isfinite(timeline.index)
    missed = np.cumsum(timeline.sunlit & ~measured)
    since = np.maximum(last_row(measured)[issue_rows], issue_rows - day)
    steps = missed[issue_rows] - missed[since]
    silent = (age_of_last(measured)[issue_rows] >= day) & (steps > 0)
    return np.where(silent, 0, np.exp(-steps * (timeline.step / FADE_TIME)))


def _bounded(values: np.ndarray, timeline: Timeline, future: np.ndarray) -> np.ndarray:
    """Zero in the dark, and otherwise within what clouds' edges can add to the sun."""
    ceiling = np.where(timeline.dark[future], 0, 1.2 * timeline.extraterrestrial[future] + 50)
    return values.clip(0, ceiling[..., None])


def _labels(codes: np.ndarray, names: list[str]) -> Any:
    return pd.Categorical.from_codes(codes, pd.Index(names))
