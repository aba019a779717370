"""The forecasts and measurements that the page can hold for its zoomable chart."""

import re
from math import isnan
from typing import Any

import numpy as np

from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.summary import lead_text, quantity_text
from heliocast.evaluate.totals import day_text
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import one_line
from heliocast.report.comparison.forecast_files import Columns

MAX_VALUES = 500_000  # about 2 MB of the page
MAX_SITES = 12
MAX_DAYS_AHEAD = 4
MAX_SIZE = 10**8


class Excerpt:
    """A chart for each site and chosen lead, cut to its latest rows where there are too many."""

    def __init__(self, rows: CommonRows, curves: int) -> None:
        self._rows = rows
        views = {lead_text(rows.leads[lead]): rows.lead == lead for lead in rows.chosen_leads}
        if rows.once_a_day:
            views = self._day_views()
        self._sites = [one_line(site) for site in rows.sites[:MAX_SITES]]
        self._leads = list(views)
        # Each row also needs its measurement, and its time at the size of two values.
        max_rows = MAX_VALUES // (len(self._sites) * len(views) * (curves + 3))
        self._is_cut = len(rows.sites) > MAX_SITES
        self._picks: list[np.ndarray] = []
        for site in range(len(self._sites)):
            for view in views.values():
                picks = np.flatnonzero(view & (rows.site == site))
                self._is_cut |= len(picks) > max_rows
                self._picks.append(picks[np.argsort(rows.end[picks])][-max_rows:])
        # Values are whole numbers of a power of ten, with four digits at the site's peak.
        peaks = [rows.peak[rows.site == site].max() for site in range(len(self._sites))]
        self._decimals = [max(0, 3 - int(np.floor(np.log10(peak)))) for peak in peaks]
        self._runs: list[dict[str, Any]] = []

    def add(self, name: str, forecasts: Columns) -> None:
        run: dict[str, Any] = {"name": name, "forecast": self._values(forecasts["forecast"])}
        if len(levels := quantile_levels(forecasts)) > 1:
            low, *_, high = levels
            run["band"] = f"{100 * levels[low]:g} to {100 * levels[high]:g} %"
            run["low"], run["high"] = self._values(forecasts[low]), self._values(forecasts[high])
        self._runs.append(run)

    def content(self) -> dict[str, Any]:
        """Each list of charts runs through the leads of the first site, then of the next."""
        rows = self._rows
        middles = [rows.middle[picks].astype(np.int64) for picks in self._picks]
        return {
            "sites": self._sites,
            "zones": list(map(_zone_text, rows.timezones[:MAX_SITES])),
            "decimals": self._decimals,
            "quantity": quantity_text(rows.unit),
            "leads": self._leads,
            "is_cut": bool(self._is_cut),
            "step": rows.step_seconds,
            "time_steps": [np.diff(middle, prepend=0).tolist() for middle in middles],
            "observed": self._values(rows.observed),
            "runs": self._runs,
        }

    def _day_views(self) -> dict[str, np.ndarray]:
        """For a forecast a day: the one for today, for tomorrow and so on, and the latest."""
        rows, ahead = self._rows, self._rows.days_ahead()
        days = np.unique(ahead)[:MAX_DAYS_AHEAD]
        views = {day_text(day): rows.latest(ahead == day) for day in days}
        return views if len(views) == 1 else {"as last issued": rows.latest(ahead >= 0), **views}

    def _values(self, values: np.ndarray) -> list[list[int | None]]:
        factors = np.repeat(10.0 ** np.array(self._decimals), len(self._leads))
        charts = (
            (values[picks] * factor).clip(-MAX_SIZE, MAX_SIZE).tolist()
            for picks, factor in zip(self._picks, factors, strict=True)
        )
        return [[None if isnan(value) else round(value) for value in chart] for chart in charts]


def _zone_text(zone: str) -> str:
    """Etc/GMT+7 is seven hours behind UTC, which few readers would guess."""
    fixed = re.fullmatch(r"Etc/GMT([+-]\d+)", zone)
    return f"UTC{-int(fixed[1]):+d}" if fixed else one_line(zone)
