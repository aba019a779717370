"""`model=tsknn`: find the days of the last weeks most like the last one, and take what followed.

Nothing is trained: each issue time searches its own past, with a window of one day. The method is
that of Martínez et al. (2019) and R's tsfknn, as Kamarianakis et al. use it.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.examples import daily_season

CELLS_AT_ONCE = 50_000
MAX_DAILY_WORK = 500_000_000  # windows compared, over all the steps of a day's forecasts
TIE_BREAK = 1e-13  # far above rounding error, and far below a real difference in distance


@dataclass(kw_only=True, eq=False)
class Tsknn(Model):
    """Nearest neighbours among the day-long windows of the last `days`.

    Attributes:
        neighbours: Numbers of neighbours. Each gives a forecast, and those are averaged.
        multi_step: Whether to search again after each step, or take all steps from one search.
        deduct_mean: Compare the windows' shapes alone, with each one's mean deducted.
    """

    days: Count
    neighbours: list[Count]
    multi_step: Literal["recursive", "all_at_once"]
    deduct_mean: bool

    learns = False
    fades = False
    sequential = True

    def __post_init__(self) -> None:
        task = self.task
        steps = 1 if self.multi_step == "recursive" else task.kept_leads
        windows = self.lags - task.season - steps + 1
        if not self.neighbours or max(self.neighbours) > windows:
            raise HeliocastError(
                f"model.days={self.days} holds {max(windows, 0):,} windows. Raise it, or give "
                "model.neighbours a list of smaller counts, such as [3,5,7]."
            )
        issues = task.season if task.issue_at is None else 1
        if issues * windows * task.kept_leads * len(self.neighbours) > MAX_DAILY_WORK:
            raise HeliocastError(
                "tsknn searches afresh for every forecast, which would take too long here. "
                "Set issue_at, shorten horizon or model.days, or choose a coarser data.step."
            )

    @property
    def lags(self) -> int:
        return self.days * daily_season(self.task, "nnr")

    def predict(self, batch: Batch) -> np.ndarray:
        size = max(CELLS_AT_ONCE // self.lags, 1)
        blocks = (batch[first : first + size] for first in range(0, len(batch), size))
        return np.concatenate(
            [
                self.forecast(block.past(self.lags), block.past_mask(self.lags), batch.leads)
                for block in blocks
            ]
        )

    def forecast(self, series: np.ndarray, measured: np.ndarray, steps: int) -> np.ndarray:
        """The next `steps` values of each row of `series`. `measured` masks its real values."""
        search = Search(series, measured, self.task.season, self.deduct_mean)
        method = search.recursive if self.multi_step == "recursive" else search.all_at_once
        return np.mean([method(k, steps) for k in self.neighbours], axis=0)


class Search:
    """A search among the windows of `width` values at every offset of each row of `series`.

    The last window is the first query. Windows are ranked by half their squared norm less their
    product with the query, which orders them as their distance does.
    """

    def __init__(
        self, series: np.ndarray, measured: np.ndarray, width: int, deduct_mean: bool
    ) -> None:
        self.series = series
        self.width = width
        self.deduct_mean = deduct_mean
        self.windows = sliding_window_view(series, width, axis=1)[:, :-1]
        self.targets = np.where(measured, series, np.nan)[:, width:]
        self.means = self._level(self.windows)
        norms = np.einsum("qwi,qwi->qw", self.windows, self.windows)
        # Of equally near windows, the oldest wins.
        ramp = TIE_BREAK * norms.max(axis=1, keepdims=True) * np.arange(norms.shape[1])
        half_norms = (norms - width * self.means**2 + ramp) / 2
        self.half_norms = np.where(np.isnan(self.targets), np.inf, half_norms)
        self.products = np.einsum("qwi,qi->qw", self.windows, series[:, -width:])

    def all_at_once(self, k: int, steps: int) -> np.ndarray:
        """The next `steps` values from one search, shape (series, steps)."""
        return self._follow(self.series[:, -self.width :], self.products, k, steps)

    def recursive(self, k: int, steps: int) -> np.ndarray:
        """The next `steps` values, each added to the query before the next search."""
        series = self.series
        width = self.width
        path = series[:, -width:]  # the last window, and then the forecasts so far
        products = self.products.copy()
        for _ in range(steps):
            path = np.hstack([path, self._follow(path[:, -width:], products, k, 1)])
            # Query and windows both slide by one, so each product loses a term and gains one.
            products[:, 1:] = (
                products[:, :-1]
                - path[:, -width - 1, None] * series[:, : -width - 1]
                + path[:, -1:] * series[:, width:-1]
            )
            products[:, 0] = (path[:, -width:] * series[:, :width]).sum(axis=1)
        return path[:, width:]

    def _level(self, windows: np.ndarray) -> np.ndarray:
        """What is deducted from each window before it is compared: its mean, or nothing."""
        if self.deduct_mean:
            return windows.mean(axis=-1)
        return np.zeros(windows.shape[:-1])

    def _follow(self, query: np.ndarray, products: np.ndarray, k: int, steps: int) -> np.ndarray:
        """The mean of the measured values that follow the `k` nearest windows."""
        mean = self._level(query)[:, None]
        scores = self.half_norms - products + self.width * mean * self.means
        nearest = np.argpartition(scores[:, : scores.shape[1] - steps + 1], k - 1)[:, :k]
        rows = np.arange(len(query))[:, None]
        following = self.targets[rows[..., None], nearest[..., None] + np.arange(steps)]
        following -= self.means[rows, nearest, None]
        count = np.isfinite(following).sum(axis=1)
        return mean + np.nansum(following, axis=1) / np.where(count > 0, count, np.nan)
