"""The record that every model is given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from heliocast.features.timeline import Timeline
from heliocast.features.view import View


@dataclass(frozen=True, eq=False)
class Batch:
    """Some issue times, whose windows are gathered from one array on demand.

    Values are in the model's transformed units, and arrays have a row for each issue time.
    The past runs from oldest to newest. `guessed` holds a recursion's forecasts so far, which
    count as the newest lags.
    """

    view: View
    issue_rows: np.ndarray
    future_rows: np.ndarray
    guessed: np.ndarray

    def __len__(self) -> int:
        return len(self.issue_rows)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Batch":
        return Batch(
            self.view, self.issue_rows[chosen], self.future_rows[chosen], self.guessed[chosen]
        )

    @property
    def timeline(self) -> Timeline:
        """For what is known in advance, as in `timeline.zenith[future_rows]`."""
        return self.view.timeline

    @property
    def leads(self) -> int:
        return self.future_rows.shape[1]

    @property
    def site(self) -> np.ndarray:
        return self.timeline.site[self.issue_rows]

    def past(self, window: int) -> np.ndarray:
        """The last `window` values, gaps filled."""
        return self.lags(np.arange(window)[::-1])

    def past_mask(self, window: int) -> np.ndarray:
        """Which of those values were measured."""
        return self.lags_mask(np.arange(window)[::-1])

    def past_rows(self, window: int) -> np.ndarray:
        return self._rows(np.arange(window)[::-1])[0]

    def lags(self, ages: np.ndarray) -> np.ndarray:
        """The values that are `ages` kept intervals older than the newest."""
        rows, reachable = self._rows(ages)
        neutral = 0.0 if self.view.chain.differenced else self.view.mean_value
        values = np.where(reachable, self.view.values[rows], neutral)
        recent = ages < self.guessed.shape[1]
        values[:, recent] = self.guessed[:, -1 - ages[recent]]
        return values

    def lags_mask(self, ages: np.ndarray) -> np.ndarray:
        rows, reachable = self._rows(ages)
        return reachable & np.isfinite(self.view.measured[rows]) | (ages < self.guessed.shape[1])

    def weather(self, window: int) -> np.ndarray:
        """The `data.past` columns: issue times by `window` by columns."""
        return self.at_lags(self.view.weather, window)

    def inside(self, window: int) -> np.ndarray:
        """What a finer file shows within the intervals: issue times by `window` by features."""
        return self.at_lags(self.view.inside, window)

    def at_lags(self, table: np.ndarray, window: int) -> np.ndarray:
        """A table with a row for each row of the timeline, over the window."""
        if not table.shape[1]:
            return np.zeros((len(self), window, 0), dtype=table.dtype)
        rows, reachable = self._rows(np.arange(window)[::-1])
        return table.take(rows, axis=0) * reachable[..., None]

    def design(self, window: int, day_of_year: bool = False) -> np.ndarray:
        """A regression's inputs: lags, weather over the window, and the last interval's inside."""
        parts = [self.past(window), self.weather(window), self.inside(1)]
        if day_of_year:
            parts.append(self.season_of_year)
        return np.hstack([part.reshape(len(self), -1) for part in parts])

    @property
    def season_of_year(self) -> np.ndarray:
        angle = 2 * np.pi / 365.25 * self.timeline.day_of_year[self.future_rows[:, 0]]
        return np.column_stack([np.sin(angle), np.cos(angle)])

    @cached_property
    def target(self) -> np.ndarray:
        """Issue times by leads; NaN where there is nothing to learn. For `fit` alone."""
        return self.view.target[self.future_rows] - self.origin

    @property
    def target_mask(self) -> np.ndarray:
        return np.isfinite(self.target)

    @property
    def scale(self) -> np.ndarray:
        """The W/m² in one transformed unit at each lead. Its square weighs errors as RMSE does."""
        return self.view.affine[1][self.future_rows]

    def to_irradiance(self, values: np.ndarray) -> np.ndarray:
        """Issue times by leads by outputs, from transformed units to W/m²."""
        offset = self.view.affine[0][self.future_rows] + self.scale * self.origin
        return offset[..., None] + self.scale[..., None] * values

    def step_ahead(self, guessed: np.ndarray) -> "Batch":
        """The one-step batch that follows the forecasts `guessed`."""
        step = guessed.shape[1]
        return replace(self, future_rows=self.future_rows[:, step : step + 1], guessed=guessed)

    @property
    def origin(self) -> np.ndarray | float:
        """Under differencing, a forecast is the change since the last kept interval."""
        if not self.view.chain.differenced:
            return 0.0
        rows, reachable = self._rows(np.array([0]))
        return np.where(reachable, self.view.level[rows], self.view.mean_value)

    def _rows(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of these lags, none after the issue time, and which lie within the history."""
        view = self.view
        places = view.position[self.issue_rows, None] - (ages - self.guessed.shape[1]).clip(0)
        rows = view.sequence.take(places, mode="clip")
        return rows, (places >= 0) & (self.issue_rows[:, None] - rows < view.reach)


def clock_batch(view: View, issue_rows: np.ndarray, leads: np.ndarray) -> Batch:
    """A batch whose future is these leads in clock time."""
    return Batch(view, issue_rows, issue_rows[:, None] + leads, np.zeros((len(issue_rows), 0)))


def sequence_batch(view: View, issue_rows: np.ndarray, steps: int) -> Batch:
    """A batch whose future is the next `steps` kept intervals."""
    places = view.position[issue_rows, None] + np.arange(1, steps + 1)
    rows = view.sequence.take(places, mode="clip")
    return Batch(view, issue_rows, rows, np.zeros((len(issue_rows), 0)))
