"""Calibrates quantiles, so that a range of 80 % holds 80 % of the measurements.

`Calibrated` collects a method's errors on days that it did not learn from (cross-conformal
prediction; Vovk, 2015). `Conformal` then shifts each quantile by those errors (conformalised
quantile regression; Romano, Patterson and Candès, 2019). `DailyConformal` does so for daily totals.
The "open" part of a day is the part whose measurements have not arrived at the issue time.
"""

import logging
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import astuple, dataclass, replace

import numpy as np

from heliocast.core.clock import DAY, Period
from heliocast.data.plant.state import chance_unusual
from heliocast.features.issue_times import future_rows, in_horizon
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.features.transforms import State
from heliocast.forecast.pipeline import Method, Pipeline, RunFits
from heliocast.forecast.restrictions import restricted_ahead, without_events
from heliocast.forecast.totals import Totals, add_up, days_reached
from heliocast.models.climatology import known_or_typical

log = logging.getLogger(__name__)

MIN_ERRORS = 30  # a group with fewer takes the shifts of all groups
POOLING = 300  # a group with this many errors trusts them as much as those of all groups
MIN_SPREAD = 0.02  # this share of the clear sky is added to each forecast's spread
# At dawn the clear sky is tiny and least certain. Errors in units of it would be huge, and would
# swell the quantiles of the same lead in a season when the sun is well up by then.
MIN_CLEAR_SKY = 100.0  # per mille of the peak

# A history of under two years is split into two halves that take turns, in blocks of days.
MIN_YEAR_DAYS = 350
MAX_BLOCK_DAYS = 7
MIN_BLOCKS = 8
MAX_ISSUES = 3000  # held-out issue times, for each site and half
MAX_CELLS = 12_000_000  # held-out numbers, for each half
TRIAL_ISSUES = 10  # enough to show whether a method has quantiles of its own

# Today's errors are grouped by the share of its clear sky that is still open: up to each of these,
# or more. The fewer hours are left, the less their errors cancel.
OPEN_SHARES = (0.15, 0.4, 0.75)
ERROR_MEMORY = 8.0  # hours; the correlation of two errors falls by a factor of e in this time
# From this chance that a plant is down or has changed, a day's quantiles are its intervals' sums.
DECISIVE_CHANCE = 0.1
DECISIVE_SPREAD = 0.1  # they are so too from this spread of a curtailed plant's curve
# The quantiles at these levels and beyond are widened, if need be, to hold a total's forecast.
CENTRAL_LEVELS = (0.1, 0.9)
# An upper quantile below this share of the forecast shows a true skew, and is not widened.
MAX_SKEWED_SHARE = 0.5
# A model that has seen too little of a season cannot know its range, and takes that of any site.
MIN_TRAINED_DAYS = 14
# That range takes over between these distances from the nearest trained time of year, in days.
SEASON_DISTANCES = (60, 120)
DAYS_PER_YEAR = 365.25
# The quantiles of a day's clear-sky index that hold for nearly any site and season, by level.
ANY_DAYS_INDEX = {0.01: 0.05, 0.1: 0.25, 0.5: 0.75, 0.9: 1.05, 0.99: 1.15}


@dataclass(frozen=True)
class HeldOut:
    """Forecasts of intervals or days that the fit had not seen, with what was then observed.

    Attributes:
        outputs: Shape (rows, 1 + quantiles): the forecast, then its quantiles.
        group: The lead's number, or for totals that of `DailyConformal.groups`.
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
        self.levels = np.array(levels)
        self.symmetric = symmetric
        self.min_clear_sky = min_clear_sky
        self.state: State = {}

    def fit(self, held_out: HeldOut, until: np.datetime64, sites: int, groups: int) -> None:
        """Learn shifts of shape (sites, groups, quantiles) from what was measured by `until`.

        With too few errors, `state` is left empty, and `apply` changes nothing.
        """
        rows = np.flatnonzero(held_out.end <= until)
        self.state = {}
        if len(rows) < MIN_ERRORS:
            return
        self.state["by_spread"] = np.array(True)
        outputs = held_out.outputs[rows]
        errors = held_out.observed[rows, None] - outputs[:, 1:]
        errors /= self._error_unit(outputs, held_out.clear_sky[rows]).clip(1e-6)

        overall_shifts = self._shifts(errors)
        shifts = np.empty((sites, groups, len(self.levels)))
        for site in range(sites):
            at_site = held_out.site[rows] == site
            site_errors = errors[at_site]
            site_groups = held_out.group[rows][at_site]
            site_shifts = self._subset_shifts(site_errors, overall_shifts)
            for group in range(groups):
                group_errors = site_errors[site_groups == group]
                shifts[site, group] = self._subset_shifts(group_errors, site_shifts)
        self.state["shifts"] = shifts

    def apply(
        self, outputs: np.ndarray, clear_sky: np.ndarray, site: np.ndarray, group: np.ndarray
    ) -> np.ndarray:
        """`outputs`, of shape (..., 1 + quantiles), with its quantiles shifted.

        The other arguments broadcast to its shape without the last axis.
        """
        if "shifts" not in self.state:
            return outputs
        shifts = self.state["shifts"][site, group] * self._error_unit(outputs, clear_sky)
        return np.concatenate([outputs[..., :1], outputs[..., 1:] + shifts], axis=-1)

    def _error_unit(self, outputs: np.ndarray, clear_sky: np.ndarray) -> np.ndarray:
        """What each forecast's errors are divided by: its spread, plus some of the clear sky."""
        if not self.state.get("by_spread"):  # as in models of format 1
            return clear_sky[..., None]
        clear_sky = np.where(clear_sky > 0, np.maximum(clear_sky, self.min_clear_sky), 0)
        return outputs[..., 1:].std(axis=-1, keepdims=True) + MIN_SPREAD * clear_sky[..., None]

    def _subset_shifts(self, errors: np.ndarray, pooled: np.ndarray) -> np.ndarray:
        """The shifts of one site or group, drawn toward the `pooled` ones of the larger set."""
        if len(errors) < MIN_ERRORS:
            return pooled
        if not self.symmetric:
            return self._shifts(errors)
        # Learned quantiles follow the lead already, so what is left of a difference is often noise.
        trust = len(errors) / (len(errors) + POOLING)
        return trust * self._shifts(errors) + (1 - trust) * pooled

    def _shifts(self, errors: np.ndarray) -> np.ndarray:
        """For each level, that quantile of its column of `errors`, shape (rows, quantiles)."""
        if self.symmetric:
            # The 10 % level also learns from the 90 % level's errors, with their sign turned.
            opposite = np.isclose(self.levels[:, None], 1 - self.levels)
            mirrored = np.where(opposite.any(axis=1), -errors[:, opposite.argmax(axis=1)], errors)
            errors = np.vstack([errors, mirrored])
        ordered = np.sort(errors, axis=0)
        columns = np.arange(len(self.levels))
        # Among n errors and the next one, the quantile has the rank level * (n + 1).
        rank = (self.levels * (len(errors) + 1) - 1).clip(0, len(errors) - 1)
        below = ordered[np.floor(rank).astype(int), columns]
        above = ordered[np.ceil(rank).astype(int), columns]
        return below + rank % 1 * (above - below)


class DailyConformal(Conformal):
    """Calibrates the quantiles of daily totals, and widens them for what a model cannot know.

    Beside the shifts, its `state` has the local `days` that the model learned from, counted from
    1970, and `with_late_hours` if the held-out totals included those, as older models' did not.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task.quantiles, symmetric=False)
        self.task = task

    def fit(self, held_out: HeldOut, until: np.datetime64, sites: int, groups: int) -> None:
        super().fit(held_out, until, sites, groups)
        self.state["with_late_hours"] = np.array(True)

    @property
    def group_count(self) -> int:
        return days_reached(self.task) + len(OPEN_SHARES)

    def groups(self, totals: Totals) -> np.ndarray:
        """Each total's group: its days ahead, or for today a further one by `OPEN_SHARES`."""
        stage = np.searchsorted(OPEN_SHARES, totals.open_share)
        is_under_way = stage < len(OPEN_SHARES)
        is_under_way &= totals.days_ahead == 0
        return np.where(is_under_way, days_reached(self.task) + stage, totals.days_ahead)

    def calibrated(self, totals: Totals, timeline: Timeline) -> Totals:
        """The totals, with quantiles for the day in place of the sums of its intervals'."""
        if not self.task.quantiles:
            return totals
        open_part = self._shifted(totals, timeline.site[totals.issue_row])
        # A plant that may be down stays so for hours, and a wrong curve is wrong all day. So those
        # doubts do not cancel in a total.
        state = timeline.plant["state"][totals.issue_row - self.task.delay]
        doubt = chance_unusual(state) / DECISIVE_CHANCE
        doubt = np.maximum(doubt, totals.curve_spread / DECISIVE_SPREAD).clip(max=1)
        open_part += doubt[:, None] * (totals.open_outputs - open_part)
        open_part = self._widened(open_part, totals.clear_sky, timeline.day[totals.last_row])
        missed = _with_errors_cancelling(totals.missed, totals.missed_hours)
        unknown = self._around_forecast(open_part + missed, totals.open_outputs + totals.missed)
        outputs = totals.measured[:, None] + unknown
        outputs[:, 1:] = np.sort(outputs[:, 1:], axis=1).clip(max=totals.highest[:, None])
        return replace(totals, outputs=outputs)

    @property
    def has_short_history(self) -> bool:
        """Whether the model learned from too few days to know their range."""
        return "days" in self.state and len(self.state["days"]) < MIN_TRAINED_DAYS

    def season_distance(self, days: np.ndarray) -> np.ndarray:
        """How many days each of these lies from the nearest time of year that was learned from."""
        if not len(trained := self.state.get("days", ())):
            return np.zeros(len(days))
        distinct, position = np.unique(days, return_inverse=True)
        after = (distinct[:, None] - trained) % DAYS_PER_YEAR
        return np.minimum(after, DAYS_PER_YEAR - after).min(axis=1)[position]

    def _shifted(self, totals: Totals, site: np.ndarray) -> np.ndarray:
        """The open part of the totals, calibrated on the held-out errors."""
        summed = totals.open_outputs
        if "shifts" not in self.state:
            return summed
        group = self.groups(totals)
        group = np.where(
            group < self.state["shifts"].shape[1], group, 0
        )  # some models have no groups within today
        shifted = self.apply(summed, totals.clear_sky, site, group)
        if self.task.delay and "with_late_hours" not in self.state:
            # Today's shifts took the energy of the late hours for an error of the forecast.
            today = totals.days_ahead == 0
            shifted[today] = _with_errors_cancelling(summed, totals.open_hours)[today]
        return shifted.clip(0)

    def _widened(self, outputs: np.ndarray, clear_sky: np.ndarray, days: np.ndarray) -> np.ndarray:
        """`outputs`, widened toward `ANY_DAYS_INDEX` where the model does not know the season."""
        doubt = np.interp(self.season_distance(days), SEASON_DISTANCES, [0, 1])
        if self.has_short_history:
            doubt = np.ones(len(days))
        own = outputs[:, 1:]
        index = np.interp(self.levels, list(ANY_DAYS_INDEX), list(ANY_DAYS_INDEX.values()))
        any_site = index * clear_sky[:, None]
        is_wider = np.sign(any_site - own) == np.sign(self.levels - 0.5)
        widening = np.where(is_wider, any_site - own, 0)
        return np.column_stack([outputs[:, 0], own + doubt[:, None] * widening])

    def _around_forecast(self, outputs: np.ndarray, summed: np.ndarray) -> np.ndarray:
        """With the outer quantiles widened to hold the forecast, which a bias may have left out.

        Args:
            summed: The same before calibration. It shows a true skew, as of a plant that is down
                and will probably stay so.
        """
        forecast = outputs[:, :1]
        quantiles = outputs[:, 1:]
        low, high = CENTRAL_LEVELS
        is_skewed = summed[:, 1:] < MAX_SKEWED_SHARE * forecast
        too_high = (self.levels <= low) & (quantiles > forecast)
        too_low = (self.levels >= high) & (quantiles < forecast) & ~is_skewed
        return np.hstack([forecast, np.where(too_high | too_low, forecast, quantiles)])


def _with_errors_cancelling(summed: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Summed quantiles, narrowed since autoregressive errors partly cancel over these `hours`."""
    relative_length = (hours / ERROR_MEMORY).clip(1e-3)
    factor = np.sqrt(2 * (relative_length + np.expm1(-relative_length))) / relative_length
    forecast = summed[:, :1]
    return forecast + factor[:, None] * (summed - forecast)


class Calibrated:
    """A `Method` whose quantiles, and those of its daily totals, are calibrated.

    The history is parted into two halves: its odd and even weeks, or given two years, its earlier
    and later half. A copy of the method is fitted on each, and forecasts the other. So every season
    has errors that no fit had seen. The validation period is calibrated on the errors before it.
    """

    def __init__(self, method: Method, task: Task, seed: int) -> None:
        self.method = method
        self.task = task
        self.seed = seed
        if any(pipeline.models[0].learns_quantiles for pipeline in method.pipelines()):
            self.intervals = Conformal(task.quantiles, symmetric=True)
        else:
            self.intervals = Conformal(task.quantiles, symmetric=False, min_clear_sky=MIN_CLEAR_SKY)
        self.totals = DailyConformal(task)
        self._held_out: list[HeldOut] = []  # of intervals and of totals, kept for the refit
        self.halves: list[tuple[Method, np.ndarray]] = []  # each copy, and the days that it lacks
        self._is_kept = False

    def pipelines(self) -> Iterator[Pipeline]:
        return self.method.pipelines()

    def keep_calibration(self, saved: "Calibrated", site_numbers: np.ndarray) -> None:
        """Use a saved model's shifts, and fit none. `site_numbers` maps our sites to its sites."""
        for own, start in ((self.intervals, saved.intervals), (self.totals, saved.totals)):
            own.state = dict(start.state)
            if "shifts" in own.state:
                own.state["shifts"] = own.state["shifts"][site_numbers]
        self._is_kept = True

    def fit(self, split: Split, run_fits: RunFits, label: str) -> None:
        """Fit the method, and then the shifts of its quantiles."""
        run_fits(self.method.fits(split, label))
        if self._is_kept:
            return
        if self.task.quantiles and split.calibrate:
            self._fit_shifts(split, run_fits, label)
        elif self.task.quantiles and split.is_refit:
            self._warn_without_own_quantiles(split)
        timeline = split.train.store.timeline
        learned_from = timeline.sunlit & np.isfinite(timeline.observed)
        self.totals.state["days"] = np.unique(timeline.day[learned_from])

    def _warn_without_own_quantiles(self, split: Split) -> None:
        store = split.train.store
        rows = self._sample(split, store.timeline.sunlit)[-TRIAL_ISSUES:]
        outputs = _bounded_forecast(self.method, self.task, store, rows)
        answers = outputs[np.isfinite(outputs).all(axis=2)]
        if len(answers) and (answers == answers[:, :1]).all():
            log.warning(
                "Warning: this model has no quantiles of its own, so with calibrate=false they "
                "have the spread of climatology. Leave that key out to make them from its errors."
            )

    def _fit_shifts(self, split: Split, run_fits: RunFits, label: str) -> None:
        if not split.is_refit:
            self._held_out = self._cross_fit(split, run_fits, label)
        intervals, totals = self._held_out
        until = split.train_period.end.to_datetime64()
        self.intervals.fit(intervals, until, len(split.sites), self.task.leads)
        self.totals.fit(totals, until, len(split.sites), self.totals.group_count)
        if split.is_refit and not self.intervals.state:
            log.warning(
                "Warning: the history has too little daylight to calibrate the quantiles, which "
                "may be far too narrow. Give a longer one."
            )

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        """The calibrated forecast, shape (issue times, leads, 1 + quantiles)."""
        outputs = _bounded_forecast(self.method, self.task, store, issue_rows)
        return self._calibrate_intervals(store.timeline, issue_rows, outputs)

    def add_up(
        self, timeline: Timeline, issue_rows: np.ndarray, outputs: np.ndarray, climate: np.ndarray
    ) -> Totals:
        """The daily totals of what `predict` gave, calibrated. See `totals.add_up`."""
        totals = add_up(timeline, self.task, issue_rows, outputs, climate)
        return self.totals.calibrated(totals, timeline)

    def _calibrate_intervals(
        self, timeline: Timeline, issue_rows: np.ndarray, outputs: np.ndarray
    ) -> np.ndarray:
        future = future_rows(self.task, issue_rows)
        lead = np.arange(self.task.leads)
        return self.intervals.apply(
            outputs, timeline.clear_sky[future], timeline.site[future], lead
        )

    def _cross_fit(self, split: Split, run_fits: RunFits, label: str) -> list[HeldOut]:
        """Forecast each half of the history with a copy that was fitted on the other half.

        Returns:
            The held-out forecasts of intervals, and those of daily totals.
        """
        task = self.task
        period = split.refit_period or split.train_period
        whole = replace(split, train_period=period, validation_period=None)
        timeline = whole.train.store.timeline

        self.halves = []
        stores = []
        fits = []
        for number, days in enumerate(_two_halves(np.unique(timeline.day), period), start=1):
            method = deepcopy(self.method)
            other_half = replace(whole, held_out_days=days)
            fits += method.fits(other_half, f"{label} calibration {number}")
            stores.append(other_half.train.store)
            self.halves.append((method, days))
        run_fits(fits)

        halves = []
        for (method, days), store in zip(self.halves, stores, strict=True):
            rows = self._sample(whole, _observed_daylight(timeline, days))
            halves.append((rows, _bounded_forecast(method, task, store, rows), days))
        intervals = _joined([_held_out_intervals(timeline, task, *half) for half in halves])

        # Totals add up calibrated intervals, as they will in use.
        until = split.train_period.end.to_datetime64()
        self.intervals.fit(intervals, until, len(split.sites), task.leads)
        climate = _climate(timeline, task)
        timeline = without_events(timeline)
        totals = []
        for rows, outputs, days in halves:
            outputs = self._calibrate_intervals(timeline, rows, outputs)
            outputs = outputs.clip(0, timeline.ceiling[future_rows(task, rows), None])
            outputs = restricted_ahead(outputs, timeline, task, rows)
            sums = add_up(timeline, task, rows, outputs, climate)
            totals.append(_held_out_totals(timeline, sums, self.totals.groups(sums), days))
        return [intervals, _joined(totals)]

    def _sample(self, split: Split, usable: np.ndarray) -> np.ndarray:
        """A seeded choice of the training issue times whose horizon holds a `usable` row."""
        task = self.task
        issue_rows = split.train.issue_rows
        usable_so_far = np.cumsum(usable)
        rows = issue_rows[usable_so_far[issue_rows + task.leads] > usable_so_far[issue_rows]]
        size = min(
            split.calibration_size(len(rows)),
            MAX_ISSUES * len(split.sites),
            MAX_CELLS // (task.leads * (1 + len(task.quantiles))),
        )
        return np.sort(np.random.default_rng(self.seed).permutation(rows)[:size])


def _two_halves(days: np.ndarray, period: Period) -> tuple[np.ndarray, np.ndarray]:
    """The days, parted so that each half has every season that the period has."""
    length = (period.end - period.start) // DAY
    if length >= 2 * MIN_YEAR_DAYS:
        # Sensors and weather models drift from year to year, which weeks side by side would hide.
        second = days >= days.max() - length // 2
    else:
        block_days = np.clip(length // MIN_BLOCKS, 1, MAX_BLOCK_DAYS)
        second = (days // block_days) % 2 == 1
    return days[~second], days[second]


def _bounded_forecast(
    method: Method, task: Task, store: FeatureStore, issue_rows: np.ndarray
) -> np.ndarray:
    """The method's outputs, within the physical limits. It is not asked about the night."""
    timeline = store.timeline
    future = future_rows(task, issue_rows)
    outputs = np.full((*future.shape, 1 + len(task.quantiles)), np.nan)
    asked = (~timeline.dark[future] & in_horizon(timeline, task, issue_rows, future)).any(axis=1)
    if asked.any():
        # A recursion may diverge, which counts as no answer.
        with np.errstate(over="ignore", invalid="ignore"):
            outputs[asked] = method.predict(store, issue_rows[asked])
    outputs[np.isinf(outputs)] = np.nan
    return outputs.clip(0, timeline.ceiling[future, None], out=outputs)


def _observed_daylight(timeline: Timeline, days: np.ndarray) -> np.ndarray:
    """A mask of the sunlit rows of these local days that have an observation."""
    return np.isin(timeline.day, days) & timeline.sunlit & np.isfinite(timeline.observed)


def _held_out_intervals(
    timeline: Timeline, task: Task, issue_rows: np.ndarray, outputs: np.ndarray, days: np.ndarray
) -> HeldOut:
    """Those of `outputs` that are for the held-out `days`, and can be checked."""
    future = future_rows(task, issue_rows)
    usable = _observed_daylight(timeline, days)[future]
    usable &= in_horizon(timeline, task, issue_rows, future)
    usable &= np.isfinite(outputs).all(axis=2)
    usable &= ~timeline.curtailed[future]  # their observations are only estimates
    rows = future[usable]
    return HeldOut(
        outputs=outputs[usable],
        observed=timeline.observed[rows],
        clear_sky=timeline.clear_sky[rows],
        site=timeline.site[rows],
        group=np.nonzero(usable)[1],
        end=timeline.end[rows],
    )


def _held_out_totals(
    timeline: Timeline, totals: Totals, groups: np.ndarray, days: np.ndarray
) -> HeldOut:
    """The open part of the totals for the held-out `days`, where it can be checked."""
    usable = np.isin(timeline.day[totals.last_row], days) & (totals.clear_sky > 0)
    usable &= np.isfinite(totals.outputs).all(axis=1) & np.isfinite(totals.observed)
    totals = totals[usable]
    return HeldOut(
        outputs=totals.open_outputs,
        observed=totals.observed - totals.measured,
        clear_sky=totals.clear_sky,
        site=timeline.site[totals.last_row],
        group=groups[usable],
        end=timeline.end[totals.last_row],
    )


def _climate(timeline: Timeline, task: Task) -> np.ndarray:
    """Each site's mean clear-sky index and its quantiles, as `model=climatology` learns them."""
    index = timeline.index_of(timeline.target)
    sites = range(timeline.site.max() + 1)
    samples = (known_or_typical(index[timeline.site == number]) for number in sites)
    return np.array([[sample.mean(), *np.quantile(sample, task.quantiles)] for sample in samples])


def _joined(parts: list[HeldOut]) -> HeldOut:
    return HeldOut(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))
