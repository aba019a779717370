"""The forecasts and measurements that the page can hold for its zoomable chart."""

from math import isnan
from typing import Any

import numpy as np

from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.summary import lead_text
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import one_line
from heliocast.report.comparison.forecast_files import Columns

MOST_VALUES = 500_000  # about 2 MB of the page
MOST_SITES = 12


class Excerpt:
    """A chart for each site and chosen lead, cut to its latest rows where there are too many."""

    def __init__(self, rows: CommonRows, curves: int) -> None:
        self._rows = rows
        views = {lead_text(rows.leads[lead]): rows.lead == lead for lead in rows.chosen_leads}
        if rows.once_a_day:
            views = {"as last issued": self._latest_forecasts()}
        self._sites = [one_line(site) for site in rows.sites[:MOST_SITES]]
        self._leads = list(views)
        # Each row also needs its measurement, and its time at the size of two values.
        most_rows = MOST_VALUES // (len(self._sites) * len(views) * (curves + 3))
        self._is_cut = len(rows.sites) > MOST_SITES
        self._picks: list[np.ndarray] = []
        for site in range(len(self._sites)):
            for view in views.values():
                picks = np.flatnonzero(view & (rows.site == site))
                self._is_cut |= len(picks) > most_rows
                self._picks.append(picks[np.argsort(rows.end[picks])][-most_rows:])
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
            "leads": self._leads,
            "is_cut": bool(self._is_cut),
            "step": rows.step_seconds,
            "time_steps": [np.diff(middle, prepend=0).tolist() for middle in middles],
            "observed": self._values(rows.observed),
            "runs": self._runs,
        }

    def _latest_forecasts(self) -> np.ndarray:
        by_lead = np.argsort(self._rows.lead, kind="stable")
        _, first = np.unique(self._rows.interval[by_lead], return_index=True)
        return np.isin(np.arange(len(by_lead)), by_lead[first])

    def _values(self, values: np.ndarray) -> list[list[int | None]]:
        bounded = (values[picks].clip(-9_999, 99_999).tolist() for picks in self._picks)
        return [[None if isnan(value) else round(value) for value in chart] for chart in bounded]
