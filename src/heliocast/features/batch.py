"""`Batch`: the inputs and targets that a model's `fit` and `predict` are given.

A batch stands for some issue times. It gives the past measurements, the sun and the weather
forecast as they were known at each, so that a model cannot see the future by mistake.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.features.issue_times import in_horizon
from heliocast.features.known_ahead import RADIANS_PER_DAY, KnownAhead
from heliocast.features.named import Features, joined
from heliocast.features.nwp import ESSENTIALS
from heliocast.features.runs import offsets_around
from heliocast.features.view import View

CELLS_AT_ONCE = 500_000  # numbers in one piece of a batch, which bounds memory
# In training, one row in this many hides its neighbours. A prime falls at every time of day.
WITHOUT_NEIGHBOURS_EVERY = 17


@dataclass(frozen=True, eq=False)
class Batch:
    """Some issue times, with the past and what is known ahead as of each.

    Every array has a row for each issue time, and is gathered when it is asked for. Values are in
    the model's transformed units, and the past runs from oldest to newest. Only in `fit` can a
    batch give what was measured after an issue time.

    The timeline has a row for each interval of each site. An interval is called kept unless `hours`
    or `model.night` leaves it out, and lags count only kept intervals.

    Attributes:
        last_rows: The timeline's last row that is measured at each issue time.
        steps: For each lead, how many intervals it lies after that row.
        in_sequence: Whether `steps` count only the intervals that the model keeps.
        guessed: A recursion's forecasts so far, which count as the newest lags.
        without_nwp: A mask of the issue times whose weather forecast is hidden from the model.
    """

    _view: View
    last_rows: np.ndarray
    steps: np.ndarray
    in_sequence: bool
    guessed: np.ndarray
    without_nwp: np.ndarray
    _fitting: bool

    def __len__(self) -> int:
        return len(self.last_rows)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Batch":
        return replace(
            self,
            last_rows=self.last_rows[chosen],
            guessed=self.guessed[chosen],
            without_nwp=self.without_nwp[chosen],
        )

    def pieces(self, width: int = 1) -> Iterator["Batch"]:
        """Parts that are small enough to hold `width` numbers for each lead."""
        size = max(CELLS_AT_ONCE // (self.leads * width), 1)
        return (self[first : first + size] for first in range(0, max(len(self), 1), size))

    def lead(self, number: int) -> "Batch":
        """The same issue times with one lead only."""
        return replace(self, steps=self.steps[number : number + 1])

    def step_ahead(self, guessed: np.ndarray) -> "Batch":
        """The one-step batch that follows the forecasts `guessed`."""
        return replace(self.lead(guessed.shape[1]), guessed=guessed)

    # What is known in advance.

    @property
    def timeline(self) -> KnownAhead:
        """The sun and the calendar, as in `timeline.zenith[future_rows]`."""
        return self._view.timeline.known_ahead

    @property
    def leads(self) -> int:
        return len(self.steps)

    @property
    def site(self) -> np.ndarray:
        """The site's number in a pooled run, shape (issue times,)."""
        return self._view.site_numbers[self.timeline.site[self.last_rows]]

    @property
    def days(self) -> float:
        """The time from the first issue time to the last, in days."""
        return float(np.ptp(self.timeline.end[self.last_rows]) / np.timedelta64(1, "D"))

    @cached_property
    def future_rows(self) -> np.ndarray:
        """The timeline's row of each issue time and lead."""
        if not self.in_sequence:
            return self.last_rows[:, None] + self.steps
        places = self._view.position[self.last_rows, None] + self.steps
        return self._view.sequence.take(places, mode="clip")

    @cached_property
    def wanted(self) -> np.ndarray:
        """Where a forecast is asked for, shape (issue times, leads)."""
        task = self._view.task
        kept = self._view.kept[self.future_rows]
        if self.in_sequence or not task.tomorrow:
            return kept
        return kept & in_horizon(self.timeline, task, self.last_rows + task.delay, self.future_rows)

    @property
    def scale(self) -> np.ndarray:
        """The size of one transformed unit at each lead, in W/m² or per mille of a plant's peak.

        Its square weighs errors as RMSE does.
        """
        return self._view.affine[1][self.future_rows]

    @property
    def is_power(self) -> bool:
        return self._view.timeline.is_power

    @property
    def is_transformed(self) -> bool:
        return bool(self._view.chain.steps)

    @property
    def season_of_year(self) -> np.ndarray:
        """The sine and cosine of the day of the year at the first lead: (issue times, 2)."""
        angle = RADIANS_PER_DAY * self.timeline.day_of_year[self.future_rows[:, 0]]
        return np.column_stack([np.sin(angle), np.cos(angle)])

    @property
    def ahead(self) -> Features:
        """The sun, and the usual sky at that time of day: (issue times, leads, features)."""
        return self._view.context.ahead.take(self.future_rows)

    # The weather forecast, as of each issue time.

    @property
    def raw_nwp(self) -> np.ndarray:
        """The newest weather forecast, untransformed, or NaN: (issue times, leads)."""
        return self._view.timeline.runs.value[self._nwp_entries(np.array([0]))[..., 0]]

    @cached_property
    def nwp(self) -> Features:
        """The forecast, the hours around it and its recent errors: (issue times, leads, features).

        `nwp["forecast"]` is in the model's units. Without `data.nwp` there are no features.
        """
        view = self._view
        future = self.future_rows
        if not view.task.nwp:
            return Features((), np.zeros((*future.shape, 0), dtype=np.float32))
        around = self._nwp_entries(offsets_around(view.task))
        index, rest = view.nwp.gather(view.nwp_variables, around, self.last_rows, future)
        forecast = self.transform(index * self.timeline.clear_sky[future])
        return joined(Features.of({"forecast": forecast}), rest)

    def past_nwp(self, window: int) -> np.ndarray:
        """The newest weather forecast as each past interval began, or NaN: (issue times, window).

        It is transformed like the target, except that a final `difference` is not applied.
        """
        rows, reachable = self._rows(np.arange(window)[::-1])
        reachable &= ~self.without_nwp[:, None]
        return np.where(reachable, self._view.past_nwp[rows], np.nan)

    def trust_in_runs(self, lead_days: np.ndarray) -> np.ndarray:
        """How far to trust the weather forecast, from 0 to 1: (issue times, lead_days)."""
        by_day = self._view.trust_in_runs[self.last_rows]
        days = np.arange(by_day.shape[1])
        interpolation = np.array([np.interp(lead_days, days, one) for one in np.eye(len(days))])
        return by_day @ interpolation

    # The past.

    def past(self, window: int) -> np.ndarray:
        """The last values, with gaps filled from earlier ones: (issue times, window)."""
        return self.lags(np.arange(window)[::-1])

    def past_mask(self, window: int) -> np.ndarray:
        """Which values of `past` are no filled gaps: (issue times, window)."""
        ages = np.arange(window)[::-1]
        rows, reachable = self._rows(ages)
        is_measured = reachable & np.isfinite(self._view.measured[rows])
        is_guessed = ages < self.guessed.shape[1]
        return is_measured | is_guessed

    def lags(self, ages: np.ndarray) -> np.ndarray:
        """The values that are `ages` kept intervals older than the newest: (issue times, ages)."""
        view = self._view
        rows, reachable = self._rows(ages)
        neutral = 0.0 if view.chain.differenced else view.mean_value
        values = np.where(reachable, view.values[rows], neutral)
        is_guessed = ages < self.guessed.shape[1]
        values[:, is_guessed] = self.guessed[:, -1 - ages[is_guessed]]
        return values

    def measured_at(self, rows: np.ndarray) -> np.ndarray:
        """The unfilled values at these rows, (issue times, ...); NaN where not yet measured."""
        return self._until_now(self._view.measured, rows)

    def index_at(self, rows: np.ndarray) -> np.ndarray:
        """As `measured_at`, but the clear-sky index, whatever the model's transforms."""
        return self._until_now(self._view.timeline.index, rows)

    def weather(self, window: int) -> np.ndarray:
        """The standardised `data.past` columns: (issue times, window, columns)."""
        return self._window(self._view.weather, window)

    def inside(self, window: int) -> np.ndarray:
        """What a finer file shows within the intervals: (issue times, window, features)."""
        return self._window(self._view.inside, window)

    def moves(self, window: int) -> np.ndarray:
        """Whether the clear-sky index is known, and how it moved: (issue times, window, 3)."""
        return self._window(self._view.context.moves.values, window).astype(np.float32, copy=False)

    @property
    def recent(self) -> Features:
        """Summaries of the last hours and days: (issue times, features)."""
        return self._view.context.recent.take(self.last_rows)

    @property
    def nearby(self) -> Features:
        """Means of the other sites' latest clear-sky indices: (issue times, features).

        Without `nearby` there are no features. In `fit`, a few examples go without their
        neighbours, so that a model learns what to do when those send no data.
        """
        features = self._view.nearby.take(self.last_rows)
        if self._fitting:
            features.values[self.last_rows % WITHOUT_NEIGHBOURS_EVERY == 0] = 0
        return features

    @property
    def track_record(self) -> Features:
        """The last month's measurements and forecast errors: (issue times, features)."""
        return self._view.track_record.take(self.last_rows)

    def design(self, window: int, day_of_year: bool = False, nwp: bool = False) -> np.ndarray:
        """A regression's inputs: lags, weather, the last interval's inside, and the neighbours."""
        parts = [self.past(window), self.weather(window), self.inside(1), self.nearby.values]
        if day_of_year:
            parts.append(self.season_of_year)
        if nwp:
            parts.append(self.nwp.select(ESSENTIALS))
        return np.hstack([part.reshape(len(self), -1) for part in parts])

    @property
    def origin(self) -> np.ndarray | float:
        """What a forecast is counted from: zero, or under differencing the last kept value."""
        if not self._view.chain.differenced:
            return 0.0
        rows, reachable = self._rows(np.array([0]))
        return np.where(reachable, self._view.level[rows], self._view.mean_value)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """From the target's values to the model's units, for (issue times, leads)."""
        offset = self._view.affine[0][self.future_rows]
        scale = self.scale
        return (values - offset) / np.where(scale > 0, scale, np.inf) - self.origin

    def untransform(self, values: np.ndarray) -> np.ndarray:
        """From the model's units to the target's values, for (issue times, leads, outputs)."""
        offset = self._view.affine[0][self.future_rows] + self.scale * self.origin
        return offset[..., None] + self.scale[..., None] * values

    # For `fit` alone.

    @property
    def training(self) -> View:
        """The whole training series."""
        if not self._fitting:
            raise HeliocastError(
                "The model reads batch.target in predict, but that is not yet measured at the "
                "issue time. Read it in fit, and keep what is learned in self.state."
            )
        return self._view

    @cached_property
    def target(self) -> np.ndarray:
        """What to learn, shape (issue times, leads); NaN where there is nothing."""
        return np.where(self.wanted, self.training.target[self.future_rows] - self.origin, np.nan)

    @property
    def target_mask(self) -> np.ndarray:
        """Where `target` is known, shape (issue times, leads)."""
        return np.isfinite(self.target)

    def _nwp_entries(self, offsets: np.ndarray) -> np.ndarray:
        """The runs' entry for each issue time, lead and offset from that lead."""
        timeline = self._view.timeline
        # A one-step example near the end of the data may be issued after the last row.
        issue_times = timeline.end.take(self.last_rows + self._view.task.delay, mode="clip")
        slots = timeline.slot[self.future_rows, None] + offsets
        entries = timeline.runs.as_of(issue_times[:, None, None], slots)
        return np.where(self.without_nwp[:, None, None], -1, entries)

    def _until_now(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`values[rows]`, with NaN for the rows after each issue time's last measured one."""
        last = self.last_rows.reshape(-1, *[1] * (rows.ndim - 1))
        return np.where(rows <= last, values[rows], np.nan)

    def _window(self, table: np.ndarray, window: int) -> np.ndarray:
        """The last rows of `table` at each issue time, with zeros before the history's start."""
        if not table.shape[1]:
            return np.zeros((len(self), window, 0), dtype=table.dtype)
        rows, reachable = self._rows(np.arange(window)[::-1])
        return table.take(rows, axis=0) * reachable[..., None]

    def _rows(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of these lags, none after the issue time, and which lie within the history."""
        view = self._view
        places = view.position[self.last_rows, None] - (ages - self.guessed.shape[1]).clip(0)
        rows = view.sequence.take(places, mode="clip")
        return rows, (places >= 0) & (self.last_rows[:, None] - rows < view.reach)


def make_batch(
    view: View,
    last_rows: np.ndarray,
    steps: np.ndarray,
    in_sequence: bool = False,
    fitting: bool = False,
) -> Batch:
    """A batch of the issue times whose last measured rows are `last_rows`.

    `Batch` describes the arguments. Only a batch that is made for `fitting` gives its target.
    """
    guessed = np.zeros((len(last_rows), 0))
    without_nwp = np.zeros(len(last_rows), dtype=bool)
    return Batch(view, last_rows, steps, in_sequence, guessed, without_nwp, fitting)
