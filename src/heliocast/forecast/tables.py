"""Builds the two tables that users get: forecasts by interval, and daily totals.

Up to here, values are thousandths of the target's peak. The tables are in its own unit.
"""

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


class FinalForecast(NamedTuple):
    """Forecasts after fallback and limits. Arrays have the shape (issue times, leads).

    Attributes:
        values: Per mille of the peak, with a last axis: the forecast, then its quantiles.
        reference: The forecast that skill is measured against, per mille of the peak.
        capacity: The share of its usual output that the plant is expected to be able to give.
        fallback: Where something simpler stood in, wholly or in part.
        basis: What each value rests on, as `Basis` flags.
        nwp_entries: The entry of the timeline's weather runs that was the newest, or -1 for none.
    """

    values: np.ndarray
    reference: np.ndarray
    capacity: np.ndarray
    fallback: np.ndarray
    basis: np.ndarray
    nwp_entries: np.ndarray


@dataclass(frozen=True)
class TableBuilder:
    """Lays out the forecasts of one timeline as tables, labelled with `run` and `model`."""

    run: str
    model: str
    stations: Sequence[Station]
    task: Task
    timeline: Timeline

    def intervals(
        self, issue_rows: np.ndarray, final: FinalForecast, max_zenith: float
    ) -> pd.DataFrame:
        """The forecast table: a row for each issue time and each lead that was asked for.

        Rows whose sun is beyond `max_zenith`, in degrees, are marked as not scored.
        """
        timeline = self.timeline
        task = self.task
        target = self.stations[0].target

        future = future_rows(task, issue_rows)
        asked_for = in_horizon(timeline, task, issue_rows, future)
        # For each row of the table, the timeline's rows that it is for and was issued at.
        rows = future[asked_for]
        issues = np.broadcast_to(issue_rows[:, None], asked_for.shape)[asked_for]

        to_unit = self._per_mille(rows)
        values = final.values[asked_for] * to_unit[:, None]
        observed = timeline.observed[rows] * to_unit
        sun_is_high = task.daily | (timeline.zenith[rows] < max_zenith)
        lead_minutes = (timeline.end[rows] - timeline.end[issues]) / ONE_MINUTE
        if task.step_seconds % 60 == 0:
            lead_minutes = lead_minutes.astype(np.int64)

        columns = {
            **self._first_columns(issues),
            "start": pd.DatetimeIndex(timeline.start[rows], tz="UTC"),
            "end": pd.DatetimeIndex(timeline.end[rows], tz="UTC"),
            "lead_minutes": lead_minutes,
            "forecast": values[:, 0],
            "observed": observed,
            "reference": final.reference[asked_for] * to_unit,
            "clear_sky": timeline.clear_sky[rows] * to_unit,
            "zenith": timeline.zenith[rows],
            "scored": np.isfinite(observed) & sun_is_high,
            "fallback": final.fallback[asked_for],
            **self._quantile_columns(values),
            "unit": _constant_column(target.unit, len(rows)),
        }
        if target.is_power:
            peaks = np.array([station.target.peak for station in self.stations])
            columns["peak"] = peaks[timeline.site[rows]]
        if task.nwp:
            runs = timeline.runs
            entries = final.nwp_entries[asked_for]
            columns["nwp"] = runs.value[entries].clip(0, timeline.ceiling[rows]) * to_unit
            columns["nwp_age_minutes"] = (timeline.end[issues] - runs.issued[entries]) / ONE_MINUTE
            columns["basis"] = _categorical(final.basis[asked_for], BASES)
        if target.is_power:
            columns["capacity"] = final.capacity[asked_for]
            metered = np.where(timeline.flagged[rows], timeline.metered[rows] * to_unit, observed)
            columns["metered"] = np.where(sun_is_high, metered, np.nan)
        return pd.DataFrame(columns, copy=False)

    def totals(self, totals: Totals) -> pd.DataFrame:
        """The table of totals: a row for each issue time and local day, in the unit of energy."""
        target = self.stations[0].target
        to_unit = self._per_mille(totals.issue_row) * target.energy_factor
        values = totals.outputs * to_unit[:, None]
        days = self.timeline.day[totals.last_row].astype("datetime64[D]")
        columns = {
            **self._first_columns(totals.issue_row),
            "day": pd.array(days.astype(str), dtype="str"),
            "forecast": values[:, 0],
            "observed": totals.observed * to_unit,
            "unit": _constant_column(target.energy_unit, len(days)),
            **self._quantile_columns(values),
            "days_ahead": totals.days_ahead,
            "measured": totals.measured * to_unit,
            "remaining": totals.remaining * to_unit,
            "whole": totals.whole,
        }
        return pd.DataFrame(columns)

    def _first_columns(self, issue_rows: np.ndarray) -> dict[str, Any]:
        """The columns that both tables begin with."""
        site_names = [station.site.name for station in self.stations]
        return {
            "run": _constant_column(self.run, len(issue_rows)),
            "model": _constant_column(self.model, len(issue_rows)),
            "site": _categorical(self.timeline.site[issue_rows], site_names),
            "issue_time": pd.DatetimeIndex(self.timeline.end[issue_rows], tz="UTC"),
        }

    def _quantile_columns(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The quantiles in `values`, of shape (rows, 1 + quantiles), by column name."""
        names = map(quantile_column, self.task.quantiles)
        return dict(zip(names, values.T[1:], strict=True))

    def _per_mille(self, rows: np.ndarray) -> np.ndarray:
        """A thousandth of the peak of each row's site, in the target's unit."""
        by_site = np.array([station.target.per_mille for station in self.stations])
        return by_site[self.timeline.site[rows]]


def _categorical(codes: np.ndarray, names: Sequence[str]) -> Any:
    return pd.Categorical.from_codes(codes, pd.Index(names))


def _constant_column(text: str, length: int) -> Any:
    return _categorical(np.zeros(length, dtype=np.int8), [text])
