"""Quantiles that keep their word, by cross-conformal prediction (Vovk, 2015) over all seasons.

Conformalised quantile regression (Romano, Patterson and Candès, 2019), in groups.
"""

import logging
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import astuple, dataclass, replace

import numpy as np

from heliocast.core.clock import DAY, Period
from heliocast.features.issue_times import future_rows, in_horizon
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.features.transforms import State
from heliocast.forecast.pipeline import Fitter, Method, Pipeline
from heliocast.forecast.totals import Totals, add_up, days_reached

MIN_ERRORS = 30
MIN_SPREAD = 0.02  # of the clear sky
POOLING = 300  # a group with this many errors trusts them as much as those of all groups


@dataclass(frozen=True)
class HeldOut:
    """Forecasts of what the fit had not seen, one a row.

    Attributes:
        outputs: Shape (rows, 1 + quantiles): the forecast, then its quantiles.
        group: The lead's number, or for totals the days ahead.
        end: When the last of `observed` was measured.
    """

    outputs: np.ndarray
    observed: np.ndarray
    clear_sky: np.ndarray
    site: np.ndarray
    group: np.ndarray
    end: np.ndarray


class Conformal:
    """Shifts each quantile by that quantile of its held-out errors, for each site and group.

    Errors count in units of the forecast's own spread (Sesia and Candès, 2020), so a sure forecast
    stays sharp. Without quantiles of its own, a method's errors count in units of the clear sky.

    Args:
        symmetric: Only widen or narrow, for quantiles that have learned their skew already.
        min_clear_sky: A lower clear sky counts as this, unless it is zero.
    """

    def __init__(
        self, levels: tuple[float, ...], symmetric: bool, min_clear_sky: float = 0
    ) -> None:
        self.levels, self.symmetric = np.array(levels), symmetric
        self.min_clear_sky = min_clear_sky
        self.state: State = {}

    def fit(self, held_out: HeldOut, until: np.datetime64, sites: int, groups: int) -> None:
        """Learn from what was measured by `until`. With too little, `state` is left empty."""
        rows = np.flatnonzero(held_out.end <= until)
        self.state = {}
        if len(rows) < MIN_ERRORS:
            return
        outputs, site, group = held_out.outputs[rows], held_out.site[rows], held_out.group[rows]
        self.state["by_spread"] = np.array(True)
        errors = held_out.observed[rows, None] - outputs[:, 1:]
        errors /= self._unit(outputs, held_out.clear_sky[rows]).clip(1e-6)
        everywhere = self._shifts(errors)
        shifts = np.empty((sites, groups, len(self.levels)))
        for number in range(sites):
            here = site == number
            at_site = self._refined(everywhere, errors[here])
            own, own_group = errors[here], group[here]
            shifts[number] = [self._refined(at_site, own[own_group == n]) for n in range(groups)]
        self.state["shifts"] = shifts

    def apply(
        self, outputs: np.ndarray, clear_sky: np.ndarray, site: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """`outputs` has the shape (..., 1 + quantiles), and the others broadcast to (...)."""
        if not self.state:
            return outputs
        shifts = self.state["shifts"][site, group] * self._unit(outputs, clear_sky)
        return np.concatenate([outputs[..., :1], outputs[..., 1:] + shifts], axis=-1)

    def _unit(self, outputs: np.ndarray, clear_sky: np.ndarray) -> np.ndarray:
        if not self.state.get("by_spread"):  # as in models of format 1
            return clear_sky[..., None]
        clear_sky = np.where(clear_sky > 0, np.maximum(clear_sky, self.min_clear_sky), 0)
        return outputs[..., 1:].std(axis=-1, keepdims=True) + MIN_SPREAD * clear_sky[..., None]

    def _refined(self, pooled: np.ndarray, errors: np.ndarray) -> np.ndarray:
        if len(errors) < MIN_ERRORS:
            return pooled
        # Learned quantiles follow the lead already, so what is left of a difference is often noise.
        trust = len(errors) / (len(errors) + POOLING) if self.symmetric else 1
        return trust * self._shifts(errors) + (1 - trust) * pooled

    def _shifts(self, errors: np.ndarray) -> np.ndarray:
        if self.symmetric:
            pairs = np.isclose(self.levels[:, None], 1 - self.levels)
            mirrored = np.where(pairs.any(axis=1), -errors[:, pairs.argmax(axis=1)], errors)
            errors = np.vstack([errors, mirrored])
        # Among n errors and the next one, that has the rank level * (n + 1).
        ordered, columns = np.sort(errors, axis=0), np.arange(len(self.levels))
        place = (self.levels * (len(errors) + 1) - 1).clip(0, len(errors) - 1)
        below, above = (ordered[each(place).astype(int), columns] for each in (np.floor, np.ceil))
        return below + place % 1 * (above - below)


log = logging.getLogger(__name__)

MAX_BLOCK_DAYS = 7
MIN_BLOCKS = 8
MIN_YEAR_DAYS = 350
# At dawn the clear sky is tiny and least certain. Errors in units of it would be huge, and would
# swell the quantiles of the same lead in a season when the sun is well up by then.
MIN_CLEAR_SKY = 100.0  # per mille of the peak
MAX_ISSUES = 3000  # of each site and half
MAX_CELLS = 12_000_000  # of each half


class Calibrated:
    """A `Method` whose quantiles, and those of its daily totals, are calibrated.

    The history is parted into two halves: its odd and even weeks, or given two years, its earlier
    and later half. A copy of the method is fitted on each, and forecasts the other. So every season
    has errors that no fit had seen. The validation period is calibrated on the errors before it.
    """

    def __init__(self, method: Method, task: Task, seed: int) -> None:
        self.method, self.task, self.seed = method, task, seed
        learned = any(each.models[0].learns_quantiles for each in method.pipelines())
        self.intervals = Conformal(task.quantiles, learned, 0 if learned else MIN_CLEAR_SKY)
        self.totals = Conformal(task.quantiles, symmetric=False)
        self._held_out: list[HeldOut] = []

    def pipelines(self) -> Iterator[Pipeline]:
        return self.method.pipelines()

    def fit(self, split: Split, fitter: Fitter) -> None:
        self.method.fit(split, fitter)
        if not self.task.quantiles:
            return
        if not split.is_refit:
            self._held_out = self._cross_fit(split, fitter)
        until, sites = split.train_period.end.to_datetime64(), len(split.sites)
        self.intervals.fit(self._held_out[0], until, sites, self.task.leads)
        self.totals.fit(self._held_out[1], until, sites, days_reached(self.task))
        if split.is_refit and not self.intervals.state:
            log.warning(
                "Warning: the history has too little daylight to calibrate the quantiles, which "
                "may be far too narrow. Give a longer one."
            )

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        timeline, future = store.timeline, future_rows(self.task, issue_rows)
        outputs = _bounded_forecast(self.method, self.task, store, issue_rows)
        leads = np.arange(self.task.leads)
        return self.intervals.apply(
            outputs, timeline.clear_sky[future], timeline.site[future], leads
        )

    def add_up(
        self, timeline: Timeline, issue_rows: np.ndarray, outputs: np.ndarray, fill: np.ndarray
    ) -> Totals:
        """The daily totals of what `predict` gave."""
        totals = add_up(timeline, self.task, issue_rows, outputs, fill)
        site = timeline.site[totals.issue_row]
        values = self.totals.apply(totals.outputs, totals.clear_sky, site, totals.days_ahead)
        values[:, 1:] = np.sort(values[:, 1:], axis=1).clip(totals.so_far[:, None])
        return replace(totals, outputs=values)

    def _cross_fit(self, split: Split, fitter: Fitter) -> list[HeldOut]:
        """The held-out forecasts of intervals, and of totals."""
        period = split.refit_period or split.train_period
        whole = replace(split, train_period=period, validation_period=None).train
        timeline, task = whole.store.timeline, self.task
        halves = []
        for number, hidden in enumerate(_two_halves(np.unique(timeline.day), period)):
            half = replace(split, train_period=period, validation_period=None, held_out_days=hidden)
            method = deepcopy(self.method)
            method.fit(half, fitter.labelled(f"calibration {number + 1}"))
            usable = (
                np.isin(timeline.day, hidden) & timeline.sunlit & np.isfinite(timeline.observed)
            )
            rows = self._sample(whole.issue_rows, usable, len(split.sites))
            halves.append((rows, _bounded_forecast(method, task, half.train.store, rows), hidden))
        intervals = _joined([_intervals(timeline, task, *half) for half in halves])
        # Totals add up calibrated intervals, as they will in use.
        self.intervals.fit(
            intervals, split.train_period.end.to_datetime64(), len(split.sites), task.leads
        )
        totals = []
        for rows, outputs, hidden in halves:
            future, leads = future_rows(task, rows), np.arange(task.leads)
            clear_sky, site = timeline.clear_sky[future], timeline.site[future]
            outputs = self.intervals.apply(outputs, clear_sky, site, leads)
            outputs = outputs.clip(0, timeline.ceiling[future, None])
            totals.append(_totals(timeline, task, rows, outputs, hidden))
        return [intervals, _joined(totals)]

    def _sample(self, issue_rows: np.ndarray, usable: np.ndarray, sites: int) -> np.ndarray:
        """A seeded choice of the issue times whose horizon holds a `usable` row."""
        count, task = np.cumsum(usable), self.task
        rows = issue_rows[count[issue_rows + task.leads] > count[issue_rows]]
        size = min(MAX_ISSUES * sites, MAX_CELLS // (task.leads * (1 + len(task.quantiles))))
        return np.sort(np.random.default_rng(self.seed).permutation(rows)[:size])


def _two_halves(days: np.ndarray, period: Period) -> tuple[np.ndarray, np.ndarray]:
    """The days, parted so that each half has every season that the period has."""
    length = (period.end - period.start) // DAY
    if length >= 2 * MIN_YEAR_DAYS:
        # Sensors and weather models drift from year to year, which weeks side by side would hide.
        second = days >= days.max() - length // 2
    else:
        second = days // np.clip(length // MIN_BLOCKS, 1, MAX_BLOCK_DAYS) % 2 == 1
    return days[~second], days[second]


def _bounded_forecast(
    method: Method, task: Task, store: FeatureStore, issue_rows: np.ndarray
) -> np.ndarray:
    """The method's outputs, within the physical limits. It is not asked about the night."""
    timeline, future = store.timeline, future_rows(task, issue_rows)
    outputs = np.full((*future.shape, 1 + len(task.quantiles)), np.nan)
    asked = (~timeline.dark[future] & in_horizon(timeline, task, issue_rows, future)).any(axis=1)
    if asked.any():
        # A recursion may diverge, which counts as no answer.
        with np.errstate(over="ignore", invalid="ignore"):
            outputs[asked] = method.predict(store, issue_rows[asked])
    outputs[np.isinf(outputs)] = np.nan
    return outputs.clip(0, timeline.ceiling[future, None], out=outputs)


def _intervals(
    timeline: Timeline, task: Task, issue_rows: np.ndarray, outputs: np.ndarray, days: np.ndarray
) -> HeldOut:
    future = future_rows(task, issue_rows)
    usable = (np.isin(timeline.day, days) & timeline.sunlit & np.isfinite(timeline.observed))[
        future
    ]
    usable &= in_horizon(timeline, task, issue_rows, future) & np.isfinite(outputs).all(axis=2)
    rows, lead = future[usable], np.nonzero(usable)[1]
    observed, clear_sky = timeline.observed[rows], timeline.clear_sky[rows]
    return HeldOut(
        outputs[usable], observed, clear_sky, timeline.site[rows], lead, timeline.end[rows]
    )


def _totals(
    timeline: Timeline, task: Task, issue_rows: np.ndarray, outputs: np.ndarray, days: np.ndarray
) -> HeldOut:
    totals = add_up(timeline, task, issue_rows, outputs, np.full(len(timeline), np.nan))
    known = np.isfinite(totals.outputs).all(axis=1) & np.isfinite(totals.observed)
    totals = totals[known & np.isin(timeline.day[totals.last_row], days) & (totals.clear_sky > 0)]
    site, end = timeline.site[totals.last_row], timeline.end[totals.last_row]
    return HeldOut(totals.outputs, totals.observed, totals.clear_sky, site, totals.days_ahead, end)


def _joined(parts: list[HeldOut]) -> HeldOut:
    return HeldOut(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))
