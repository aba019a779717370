"""The columns of the forecast table and of the totals, in the target's own unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_column
from heliocast.data.site_data import Station
from heliocast.features.issue_times import future_rows, in_horizon
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.forecast.fallback import BASES
from heliocast.forecast.totals import Totals

ONE_MINUTE = np.timedelta64(1, "m")


class Settled(NamedTuple):
    """Final forecasts, as issue times by leads. `values` has a last axis, as a method's outputs.

    `basis` indexes `BASES`, and `entries` the timeline's runs.
    """

    values: np.ndarray
    reference: np.ndarray
    fallback: np.ndarray
    basis: np.ndarray
    entries: np.ndarray


@dataclass(frozen=True)
class Tables:
    run: str
    model: str
    stations: Sequence[Station]
    task: Task
    timeline: Timeline

    def intervals(
        self, issue_rows: np.ndarray, settled: Settled, max_zenith: float
    ) -> pd.DataFrame:
        timeline, task, target = self.timeline, self.task, self.stations[0].target
        future = future_rows(task, issue_rows)
        shown = in_horizon(timeline, task, issue_rows, future)
        rows, issues = future[shown], np.broadcast_to(issue_rows[:, None], shown.shape)[shown]
        unit = self._per_mille(rows)
        values, observed = settled.values[shown] * unit[:, None], timeline.observed[rows] * unit
        lead = (timeline.end[rows] - timeline.end[issues]) / ONE_MINUTE
        columns = {
            **self._heading(issues),
            "start": pd.DatetimeIndex(timeline.start[rows], tz="UTC"),
            "end": pd.DatetimeIndex(timeline.end[rows], tz="UTC"),
            "lead_minutes": lead if task.step_seconds % 60 else lead.astype(np.int64),
            "forecast": values[:, 0],
            "observed": observed,
            "reference": settled.reference[shown] * unit,
            "clear_sky": timeline.clear_sky[rows] * unit,
            "zenith": timeline.zenith[rows],
            "scored": np.isfinite(observed) & (task.daily | (timeline.zenith[rows] < max_zenith)),
            "fallback": settled.fallback[shown],
            **self._quantiles(values),
            "unit": _labels(np.zeros(len(rows), np.int8), [target.unit]),
        }
        if target.is_power:
            columns["peak"] = np.array([each.target.peak for each in self.stations])[
                timeline.site[rows]
            ]
        if task.nwp:
            runs, entries = timeline.runs, settled.entries[shown]
            columns |= {
                "nwp": runs.value[entries].clip(0, timeline.ceiling[rows]) * unit,
                "nwp_age_minutes": (timeline.end[issues] - runs.issued[entries]) / ONE_MINUTE,
                "basis": _labels(settled.basis[shown], BASES),
            }
        return pd.DataFrame(columns, copy=False)

    def totals(self, totals: Totals) -> pd.DataFrame:
        target = self.stations[0].target
        unit = self._per_mille(totals.issue_row) * target.energy_factor
        values = totals.outputs * unit[:, None]
        days = self.timeline.day[totals.last_row].astype("datetime64[D]")
        columns = {
            **self._heading(totals.issue_row),
            "day": pd.array(days.astype(str), dtype="str"),
            "forecast": values[:, 0],
            "observed": totals.observed * unit,
            "unit": _labels(np.zeros(len(unit), np.int8), [target.energy_unit]),
            **self._quantiles(values),
            "days_ahead": totals.days_ahead,
        }
        return pd.DataFrame(columns)

    def _heading(self, issues: np.ndarray) -> dict[str, Any]:
        nothing = np.zeros(len(issues), dtype=np.int8)
        return {
            "run": _labels(nothing, [self.run]),
            "model": _labels(nothing, [self.model]),
            "site": _labels(self.timeline.site[issues], [each.site.name for each in self.stations]),
            "issue_time": pd.DatetimeIndex(self.timeline.end[issues], tz="UTC"),
        }

    def _quantiles(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(map(quantile_column, self.task.quantiles), values.T[1:], strict=True))

    def _per_mille(self, rows: np.ndarray) -> np.ndarray:
        return np.array([each.target.per_mille for each in self.stations])[self.timeline.site[rows]]


def _labels(codes: np.ndarray, names: Sequence[str]) -> Any:
    return pd.Categorical.from_codes(codes, pd.Index(names))
