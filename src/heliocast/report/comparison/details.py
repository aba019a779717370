"""Where a forecast goes wrong: by sky, hour, month and site, on ramps, and in its quantiles."""

import calendar

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, PER_MILLE
from heliocast.evaluate.formulas import ratio
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import one_line
from heliocast.report.comparison.forecast_files import Columns
from heliocast.report.comparison.matching import locate

SKIES = ("overcast", "partly cloudy", "clear")
SKY_LIMITS = (0.45, 0.85)  # of the day's measured total over its clear-sky total
RAMP_QUANTILE = 0.9
# Ramps are counted per mille of the peak, which for GHI is W/m².
MIN_RAMP = 10.0  # so that a cloudless period has no ramps
MIN_CLEAR_SKY = 10.0
MAX_INDEX = 1.5
SCORES = ("n", "rmse", "mae", "mbe", "nrmse", "skill", "skill_nwp", "rmse_peak")


class Conditions:
    """Groupings of the rows, by name: each row's group, and the groups' labels."""

    def __init__(self, rows: CommonRows) -> None:
        self._rows = rows
        self.groupings: dict[str, tuple[np.ndarray, list]] = {}
        if "clear_sky" in rows.shared:
            self.groupings["sky"] = self._sky(), [*SKIES, "unknown"]
        if not rows.is_daily:
            hours = rows.middle.astype("datetime64[h]").astype(int) % 24
            self.groupings["hour"] = hours, list(range(24))
        months = (rows.dates.astype("datetime64[M]").astype(int) % 12)[rows.day]
        self.groupings["month"] = months, list(calendar.month_abbr[1:])
        if len(rows.sites) > 1:
            self.groupings["site"] = rows.site, [one_line(site) for site in rows.sites]

    def table(self, name: str, forecast: np.ndarray) -> pd.DataFrame:
        groups, labels = self.groupings[name]
        scores = self._rows.scores({"forecast": forecast}, groups, len(labels))
        kept = {score: scores[score][:-1] for score in SCORES if score in scores}
        table = pd.DataFrame({name: labels, **kept})
        return table[table["n"] > 0]

    def _sky(self) -> np.ndarray:
        """By whole days: sorting single rows by what was observed would fake a bias."""
        rows = self._rows
        site_day = rows.day * len(rows.sites) + rows.site
        known = np.isfinite(rows.shared["clear_sky"])
        measured, clear = (
            np.bincount(site_day, np.where(known, values, 0))
            for values in (rows.observed, rows.shared["clear_sky"])
        )
        index = ratio(measured, clear)
        return np.where(np.isnan(index), len(SKIES), np.digitize(index, SKY_LIMITS))[site_day]


class Ramps:
    """The largest tenth of the changes at each lead, beyond what the sun's own course explains.

    A change counts from the measurement at the issue time. In a whole day's profile it counts
    from the interval before, and the forecast's change from its own value there.
    """

    def __init__(self, rows: CommonRows) -> None:
        self._rows = rows
        self._targets, self._origins = self._pairs()
        self._growth = np.ones(len(self._targets))
        self._ceiling = np.full(len(self._targets), np.inf)
        self._measured = self._per_mille(rows.observed)
        if "clear_sky" in rows.shared:
            clear_sky = self._per_mille(rows.shared["clear_sky"])
            usable = (clear_sky[self._origins] > MIN_CLEAR_SKY) & (clear_sky[self._targets] >= 0)
            self._targets, self._origins = self._targets[usable], self._origins[usable]
            self._growth = clear_sky[self._targets] / clear_sky[self._origins]
            self._ceiling = MAX_INDEX * clear_sky[self._targets]
        self._leads = rows.lead[self._targets] * (not rows.once_a_day)
        self._labels = rows.lead_labels[-1:] if rows.once_a_day else rows.lead_labels
        change = self._change(self._measured, self._measured)
        limits = pd.Series(np.abs(change)).groupby(self._leads).quantile(RAMP_QUANTILE)
        self._limits = limits.reindex(range(len(self._labels))).clip(MIN_RAMP).to_numpy()
        self._observed = self._direction(change)

    def table(self, forecast: np.ndarray) -> pd.DataFrame:
        forecast = self._per_mille(forecast)
        origin = forecast if self._rows.once_a_day else self._measured
        called = self._direction(self._change(forecast, origin))
        happened = self._observed != 0
        error = (forecast - self._measured)[self._targets]
        ramps, calls = self._totals(happened), self._totals(called != 0)
        hits = self._totals(happened & (called == self._observed))
        table = pd.DataFrame(
            {
                "lead_minutes": self._labels,
                "threshold": self._limits,
                "ramps": ramps.astype(int),
                "calls": calls.astype(int),
                "caught": ratio(hits, ramps),
                "false_alarms": ratio(calls - hits, calls),
                "csi": ratio(hits, ramps + calls - hits),
                "rmse": np.sqrt(ratio(self._totals(happened * error**2), ramps)),
            }
        )
        if self._rows.unit != GHI.unit:
            table[["threshold", "rmse"]] /= PER_MILLE
            table = table.rename(columns={"threshold": "threshold_peak", "rmse": "rmse_peak"})
        return table[table["ramps"] > 0]

    def _per_mille(self, values: np.ndarray) -> np.ndarray:
        return values * (PER_MILLE / self._rows.peak)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose starting point is among the rows too, and the row of that point."""
        rows = self._rows
        if rows.once_a_day:
            leads = len(rows.leads)
            names = rows.interval * leads + rows.lead
            wanted = np.where(
                rows.lead > 0, names - rows.step_seconds * len(rows.sites) * leads - 1, -1
            )
        elif rows.is_daily:
            names = rows.middle.astype("datetime64[D]").astype(int) * len(rows.sites) + rows.site
            wanted = names - rows.lead_seconds // 86_400 * len(rows.sites)
        else:
            names = rows.interval
            wanted = names - rows.lead_seconds * len(rows.sites)
        known, first_row = np.unique(names, return_index=True)
        places = locate(wanted, known)
        return np.flatnonzero(places >= 0), first_row[places[places >= 0]]

    def _change(self, values: np.ndarray, origin: np.ndarray) -> np.ndarray:
        unchanged_sky = np.minimum(origin[self._origins] * self._growth, self._ceiling)
        return values[self._targets] - unchanged_sky

    def _direction(self, change: np.ndarray) -> np.ndarray:
        return np.sign(change) * (np.abs(change) >= self._limits[self._leads])

    def _totals(self, weights: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._leads, weights, len(self._labels))
        return np.append(sums[:-1], sums.sum())


def reliability(forecasts: Columns, observed: np.ndarray) -> pd.DataFrame:
    """The share of observations at or below each quantile, which should equal its level."""
    shares = [
        (level, np.mean((observed <= forecasts[name])[np.isfinite(forecasts[name])]))
        for name, level in quantile_levels(forecasts).items()
        if np.isfinite(forecasts[name]).any()
    ]
    return pd.DataFrame(shares, columns=["level", "share_below"], dtype=float)
