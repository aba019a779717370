"""Daily profiles of forecasts that are issued once a day: the mean day and three examples."""

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_levels
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import one_line
from heliocast.report.comparison.forecast_files import Columns

MIN_SHARE_OF_ROWS = 0.8  # that an example day has, of the median day's
HOUR = np.timedelta64(1, "h")


class Profiles:
    """The first site's curves, each interval as last forecast."""

    def __init__(self, rows: CommonRows) -> None:
        self._picks = np.flatnonzero(rows.latest(rows.site == 0))
        self._site = one_line(rows.sites[0])
        days = rows.dates[rows.day[self._picks]]
        self._days, self._hours = days.astype(str), (rows.middle[self._picks] - days) / HOUR
        observed = rows.observed[self._picks]
        self._curves, self._has_band = {("", "observed"): observed}, False
        clear_sky = rows.shared.get("clear_sky", rows.peak)[self._picks]
        by_day = pd.DataFrame({"observed": observed, "clear": clear_sky}).groupby(self._days)
        totals = by_day.sum()[by_day.size() >= MIN_SHARE_OF_ROWS * by_day.size().median()]
        ordered = (totals["observed"] / totals["clear"]).sort_values().index
        self._examples = {ordered[-1]: "clearest", ordered[0]: "dullest"}
        self._examples.setdefault(ordered[len(ordered) // 2], "median")

    def add(self, name: str, forecasts: Columns) -> None:
        """The first run with an interval keeps its outer quantiles: more would hide the curves."""
        levels = [each for each in quantile_levels(forecasts) if np.isfinite(forecasts[each]).any()]
        band = [levels[0], levels[-1]] if len(levels) > 1 and not self._has_band else []
        self._has_band |= bool(band)
        for column in ("forecast", *band):
            self._curves[name, column] = forecasts[column][self._picks]

    def panels(self) -> dict[str, pd.DataFrame]:
        """By title: a row a local hour, and columns by run and name. The first is measured."""
        curves = pd.DataFrame(self._curves)
        mean = curves.groupby(self._hours).mean()
        return {f"Mean day at {self._site}": mean} | {
            f"{day}, the {kind} day": curves.set_index(self._hours)[self._days == day].sort_index()
            for day, kind in self._examples.items()
        }
