"""Daily profiles of forecasts that are issued once a day: the mean day and three examples."""

import numpy as np
import pandas as pd

from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import one_line

MIN_SHARE_OF_ROWS = 0.8  # that an example day has, of the median day's
HOUR = np.timedelta64(1, "h")


class Profiles:
    """The first site's curves, each interval as last forecast."""

    def __init__(self, rows: CommonRows) -> None:
        self._picks = np.flatnonzero(rows.latest(rows.site == 0))
        self._site = one_line(rows.sites[0])
        days = rows.dates[rows.day[self._picks]]
        self._days, self._hours = days.astype(str), (rows.middle[self._picks] - days) / HOUR
        self._curves = {"": rows.observed[self._picks]}
        clear_sky = rows.shared.get("clear_sky", rows.peak)[self._picks]
        by_day = pd.DataFrame({"observed": self._curves[""], "clear": clear_sky}).groupby(
            self._days
        )
        totals = by_day.sum()[by_day.size() >= MIN_SHARE_OF_ROWS * by_day.size().median()]
        ordered = (totals["observed"] / totals["clear"]).sort_values().index
        self._examples = {ordered[-1]: "clearest", ordered[0]: "dullest"}
        self._examples.setdefault(ordered[len(ordered) // 2], "median")

    def add(self, name: str, forecast: np.ndarray) -> None:
        self._curves[name] = forecast[self._picks]

    def panels(self) -> dict[str, pd.DataFrame]:
        """By title: a row a local hour, and a column a run. The first column is measured."""
        curves = pd.DataFrame(self._curves)
        mean = curves.groupby(self._hours).mean()
        return {f"Mean day at {self._site}": mean} | {
            f"{day}, the {kind} day": curves.set_index(self._hours)[self._days == day].sort_index()
            for day, kind in self._examples.items()
        }
