"""The few figures that a home's sensors show, by the clock at the time of asking."""

from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, to_utc, to_wall
from heliocast.core.quantiles import quantile_levels
from heliocast.forecast.outlook import range_columns
from heliocast.forecast.result import Forecast
from heliocast.service.plant_power import (
    POWER_COLUMNS,
    WATTS_PER_KW,
    at_step,
    daily_energy,
    power_ahead,
    power_so_far,
)

STEP = 5 * MINUTE  # `power_now_w` is the mean over an interval of this length
DECIMALS = 3
FIGURES = ("today_kwh", "remaining_kwh", "tomorrow_kwh", "power_now_w", "next_hour_kwh")
UNKNOWN = np.full(3, np.nan)  # a figure is its value, and the low and high ends of its range
NO_FIGURES: dict[str, Any] = {
    **dict.fromkeys([*FIGURES, "peak_time", "range_levels"]),
    "ranges": dict.fromkeys(FIGURES),
    "days": [],
}


class Summarizer:
    """Works out once what does not depend on the clock, so that `figures` is quick.

    Args:
        earlier: The forecast before this one. With `horizon=tomorrow` it is the one for today.
    """

    def __init__(self, forecast: Forecast, earlier: Forecast | None = None) -> None:
        ahead = power_ahead(forecast, earlier)
        self._timezone = forecast.timezone
        self._power = at_step(ahead, forecast, STEP)
        self._days = daily_energy(forecast, earlier)
        self._levels = range_levels(forecast)
        course = self._power if forecast.setup.task.daily else ahead
        self._peak_times = _peak_times([power_so_far(forecast), course], forecast.timezone)

    def figures(self, now: pd.Timestamp) -> dict[str, Any]:
        """The figures of `replies.Summary`. One that the forecast does not reach is None."""
        today = to_wall(pd.DatetimeIndex([now]), self._timezone).normalize()[0]
        figures = {
            "today_kwh": self._day(today),
            "remaining_kwh": self.remaining(now),
            "tomorrow_kwh": self._day(today + DAY),
            "power_now_w": self._power_at(now) * WATTS_PER_KW,
            "next_hour_kwh": self._next_hour(now),
        }
        days = [
            {
                "day": day,
                "days_ahead": (pd.Timestamp(day) - today).days,
                "kwh": _rounded(energy),
                "range": _range(low, high),
                "measured_kwh": _rounded(measured),
                "peak_time": self._peak_times.get(day),
            }
            for day, energy, low, high, measured in self._days.itertuples()
            if pd.Timestamp(day) >= today
        ]
        return {
            **{name: _rounded(figure[0]) for name, figure in figures.items()},
            "peak_time": next((day["peak_time"] for day in days if not day["days_ahead"]), None),
            "range_levels": self._levels,
            "ranges": {name: _range(*figure[1:]) for name, figure in figures.items()},
            "days": days,
        }

    def remaining(self, now: pd.Timestamp) -> np.ndarray:
        """The kWh from now until midnight, as an array of the value and its low and high ends.

        The intervals' ranges add up to too much, since their errors partly cancel. So the range is
        no wider than that of today's total, and no narrower than its share of that.
        """
        today = to_wall(pd.DatetimeIndex([now]), self._timezone).normalize()
        total = self._day(today[0])
        if np.isnan(total[0]):
            return UNKNOWN
        summed = self._energy(now, to_utc(today + DAY, self._timezone)[0])
        measured = self._days["measured"].fillna(0)[f"{today[0]:%Y-%m-%d}"]
        unmeasured = total[0] - measured
        share = min(summed[0] / unmeasured, 1) if unmeasured > 0 else 0
        days_spread = total - total[0]
        bounds = np.sort([share * days_spread, days_spread], axis=0)
        return (summed[0] + np.clip(summed - summed[0], *bounds)).clip(0)

    def _day(self, date: pd.Timestamp) -> np.ndarray:
        return self._days.reindex([f"{date:%Y-%m-%d}"])[["energy", "low", "high"]].to_numpy()[0]

    def _power_at(self, now: pd.Timestamp) -> np.ndarray:
        power = self._power
        rows = power.loc[(power["start"] <= now) & (now < power["end"]), POWER_COLUMNS]
        return rows.to_numpy()[0] if len(rows) else UNKNOWN

    def _next_hour(self, now: pd.Timestamp) -> np.ndarray:
        is_covered = self._power["start"].iloc[0] <= now <= self._power["end"].iloc[-1] - HOUR
        return self._energy(now, now + HOUR) if is_covered else UNKNOWN

    def _energy(self, start: pd.Timestamp, end: pd.Timestamp) -> np.ndarray:
        """The kWh between two instants, with the intervals' ranges added up."""
        starts = ((self._power["start"] - start) / HOUR).to_numpy()
        ends = ((self._power["end"] - start) / HOUR).to_numpy()
        length = (end - start) / HOUR
        hours = ends.clip(0, length) - starts.clip(0, length)
        return hours @ self._power[POWER_COLUMNS].to_numpy()


def range_levels(forecast: Forecast) -> list[float] | None:
    """The levels of the two quantiles that make the range, such as 0.1 and 0.9."""
    levels = quantile_levels(forecast.table.columns)
    names = range_columns(forecast.table)
    return [levels[name] for name in names] if names else None


def _peak_times(tables: list[pd.DataFrame], timezone: str) -> dict[str, str]:
    """By local date, the middle of the interval with the most power, if any has some."""
    power = pd.concat([table for table in tables if len(table)], ignore_index=True)
    power = power[power["power"] > 0]
    middles = power["start"] + (power["end"] - power["start"]) / 2
    dates = middles.dt.tz_convert(timezone).dt.date
    peaks = power["power"].groupby(dates).idxmax()
    return {str(date): middles[row].isoformat() for date, row in peaks.items()}


def _rounded(value: float) -> float | None:
    return None if np.isnan(value) else round(float(value), DECIMALS)


def _range(low: float, high: float) -> list[float | None] | None:
    return None if np.isnan(low + high) else [_rounded(low), _rounded(high)]
