"""Nearest neighbours that also match the same hours of earlier days (Hans and Klages)."""

from dataclasses import dataclass

import numpy as np

from heliocast.core.settings import Count
from heliocast.models.examples import daily_season
from heliocast.models.nnr import Nnr


@dataclass(kw_only=True, eq=False)
class Snnr(Nnr):
    """`model=snnr`: `Nnr` whose patterns also hold the same hours of the last `seasons` days."""

    seasons: Count

    @property
    def lags(self) -> int:
        return self.seasons * daily_season(self.task, "nnr") + self.window

    @property
    def ages(self) -> np.ndarray:
        """The last `window` lags, and on each earlier day those and the value that followed."""
        days = self.task.season * np.arange(1, self.seasons + 1)
        return np.union1d(super().ages, days[:, None] + np.arange(-1, self.window))
