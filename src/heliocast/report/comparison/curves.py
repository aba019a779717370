"""The forecasts and measurements themselves, as far as the report draws them.

`Excerpt` holds the data of the page's zoomable chart, and `Profiles` a few whole days of forecasts
that are issued once a day.
"""

import re
from math import isnan
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import lead_text, quantity_text
from heliocast.evaluate.totals import day_text
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import one_line
from heliocast.report.comparison.forecast_files import Columns

MAX_VALUES = 500_000  # about 2 MB of the page
VALUES_BESIDE_CURVES = 3  # each row also has a measurement, and a time as long as two values
MAX_SITES = 12
MAX_DAYS_AHEAD = 4
MAX_INTEGER = 10**8  # an absurd forecast must not swell the page
MIN_SHARE_OF_ROWS = 0.8  # an example day needs this share of the median day's number of rows


class Excerpt:
    """The data of the chart of forecast against measurement, which `templates/series.js` draws.

    There is a chart for each site and each of a few leads. Where there are too many rows for a
    page, each chart keeps its latest.

    Args:
        curves: How many curves will be added in all: one for a forecast, and two for a band.
    """

    def __init__(self, rows: CommonRows, curves: int) -> None:
        self._rows = rows
        self._runs: list[dict[str, Any]] = []
        self._sites = [one_line(site) for site in rows.sites[:MAX_SITES]]
        views = _views(rows)
        self._view_names = list(views)
        chart_count = len(self._sites) * len(views)
        max_rows = MAX_VALUES // (chart_count * (curves + VALUES_BESIDE_CURVES))

        self._is_cut = len(rows.sites) > MAX_SITES
        self._rows_of_chart: list[np.ndarray] = []
        self._decimals = []
        for site in range(len(self._sites)):
            at_site = rows.site == site
            # Values are stored as integers, with four digits at the site's peak.
            magnitude = int(np.floor(np.log10(rows.peak[at_site].max())))
            self._decimals.append(max(0, 3 - magnitude))
            for in_view in views.values():
                shown = np.flatnonzero(in_view & at_site)
                self._is_cut |= len(shown) > max_rows
                in_time_order = shown[np.argsort(rows.end[shown])]
                self._rows_of_chart.append(in_time_order[-max_rows:])

    def add(self, name: str, forecasts: Columns) -> None:
        """Add an entry's forecast, with a band between its outer quantiles."""
        run: dict[str, Any] = {"name": name, "forecast": self._by_chart(forecasts["forecast"])}
        levels = quantile_levels(forecasts)
        if len(levels) > 1:
            low, *_, high = levels
            run["band"] = f"{100 * levels[low]:g} to {100 * levels[high]:g} %"
            run["low"] = self._by_chart(forecasts[low])
            run["high"] = self._by_chart(forecasts[high])
        self._runs.append(run)

    def content(self) -> dict[str, Any]:
        """The data as JSON. Each list of charts has the first site's leads, then the next site's.

        `time_steps` has the seconds from each row to the next, which are shorter to write than
        the times themselves.
        """
        rows = self._rows
        times = [rows.middle[shown].astype(np.int64) for shown in self._rows_of_chart]
        return {
            "sites": self._sites,
            "zones": [_zone_text(zone) for zone in rows.timezones[:MAX_SITES]],
            "decimals": self._decimals,
            "quantity": quantity_text(rows.unit),
            "leads": self._view_names,
            "is_cut": bool(self._is_cut),
            "step": rows.step_seconds,
            "time_steps": [np.diff(seconds, prepend=0).tolist() for seconds in times],
            "observed": self._by_chart(rows.observed),
            "runs": self._runs,
        }

    def _by_chart(self, values: np.ndarray) -> list[list[int | None]]:
        """From one value a row, each chart's values as integers. A gap is None."""
        decimals_of_chart = np.repeat(self._decimals, len(self._view_names))
        charts = []
        for shown, decimals in zip(self._rows_of_chart, decimals_of_chart, strict=True):
            scaled = (values[shown] * 10.0**decimals).clip(-MAX_INTEGER, MAX_INTEGER)
            charts.append([None if isnan(value) else round(value) for value in scaled.tolist()])
        return charts


def _views(rows: CommonRows) -> dict[str, np.ndarray]:
    """The choices of the chart's `Lead` menu, each a mask with one row for each interval."""
    if not rows.once_a_day:
        return {lead_text(rows.leads[lead]): rows.lead == lead for lead in rows.chosen_leads}
    days_ahead = rows.days_ahead()
    days = np.unique(days_ahead)[:MAX_DAYS_AHEAD]
    views = {day_text(day): rows.last_issued(days_ahead == day) for day in days}
    if len(views) == 1:
        return views
    return {"as last issued": rows.last_issued(days_ahead >= 0), **views}


def _zone_text(zone: str) -> str:
    """A zone's name to show. Etc/GMT+7 becomes UTC-7, which few readers would guess it means."""
    if fixed := re.fullmatch(r"Etc/GMT([+-]\d+)", zone):
        return f"UTC{-int(fixed[1]):+d}"
    return one_line(zone)


class Profiles:
    """The first site's mean day, and its clearest, dullest and median days.

    Each interval is shown as it was last forecast.
    """

    def __init__(self, rows: CommonRows) -> None:
        self._site = one_line(rows.sites[0])
        self._shown = np.flatnonzero(rows.last_issued(rows.site == 0))
        dates = rows.dates[rows.day[self._shown]]
        self._dates = dates.astype(str)
        self._hours = (rows.middle[self._shown] - dates) / np.timedelta64(1, "h")
        observed = rows.observed[self._shown]
        self._curves = {("", "observed"): observed}
        self._has_band = False

        clear_sky = rows.shared.get("clear_sky", rows.peak)[self._shown]
        by_date = pd.DataFrame({"observed": observed, "clear_sky": clear_sky}).groupby(self._dates)
        has_enough_rows = by_date.size() >= MIN_SHARE_OF_ROWS * by_date.size().median()
        totals = by_date.sum()[has_enough_rows]
        dullest_first = (totals["observed"] / totals["clear_sky"]).sort_values().index
        self._examples = {dullest_first[-1]: "clearest", dullest_first[0]: "dullest"}
        self._examples.setdefault(dullest_first[len(dullest_first) // 2], "median")

    def add(self, name: str, forecasts: Columns) -> None:
        """Add an entry. Only the first with quantiles gets a band: more would hide the curves."""
        columns = ["forecast"]
        levels = [each for each in quantile_levels(forecasts) if np.isfinite(forecasts[each]).any()]
        if len(levels) > 1 and not self._has_band:
            columns += [levels[0], levels[-1]]
            self._has_band = True
        for column in columns:
            self._curves[name, column] = forecasts[column][self._shown]

    def panels(self) -> dict[str, pd.DataFrame]:
        """By title, a table with a row for each local hour.

        Its columns are labelled by entry and then by column. The first is the measurement.
        """
        curves = pd.DataFrame(self._curves)
        title = "Mean day of all plants" if self._site == ALL else f"Mean day at {self._site}"
        panels = {title: curves.groupby(self._hours).mean()}
        by_hour = curves.set_index(self._hours)
        for date, kind in self._examples.items():
            panels[f"{date}, the {kind} day"] = by_hour[self._dates == date].sort_index()
        return panels
