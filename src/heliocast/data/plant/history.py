"""A plant from day to day: its curve as fitted at each solar midnight, and its state in between.

Each day's fit and state rest on the `FIT_DAYS` before it and on nothing older, so a live forecast
finds what the backtest found. Days run from solar midnight, so neither the table's start nor summer
time moves them. They are cut into slots of about 15 minutes, or into rows if those are longer.

The "curve" is the plant's clear-sky power (see `curve_fit`). The "state" says whether the plant
works as usual, or is down, reduced or enlarged (see `state`).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.target import KWP_PER_PEAK
from heliocast.core.threads import one_blas_thread
from heliocast.data.checks.flags import CURTAILED, FLAGS
from heliocast.data.plant import state
from heliocast.data.plant.curve_fit import PlantFit, fit_plant
from heliocast.data.plant.physics import MAX_PART, sky_over
from heliocast.data.plant.planes import planes_under, with_defaults
from heliocast.data.plant.state import STATE, TRACKED_DAYS, Readings
from heliocast.data.site_data import SiteData

CURVE_MEMORY = 75 * DAY
FIT_DAYS = CURVE_MEMORY // DAY - 1  # whole days; the last of them may have ended almost a day ago
CLEAREST_DAYS_INDEX = 1.06  # the days that the curve follows are brighter than Ineichen's sky
# With fewer days of production the curve is too unsure to tell anything but an outage.
MIN_KNOWN_DAYS = 7
MAX_OUTAGE_INDEX = 0.03  # an outage is a reading below this share of the curve
MIN_GROWTH = 0.05  # a smaller move of the curve from one day to the next is put down to weather
MAX_CURTAILED_SHARE = 0.4  # a time of day that is curtailed on more of the recent days is not used
CURTAILMENT_HALF_LIFE = 20  # days
# Where the plant was held back, its curve is a guess. These are spreads of its logarithm.
UNSEEN_SPREAD = 0.15  # grows as the share of the production that was seen falls
DESCRIBED_SPREAD = 0.2  # the most, if `pv.kwp` gives the plant's size
MIN_SEEN_SHARE = 0.05  # below it, the spread grows no further

# What a timeline keeps of the plant for each row.
PLANT = np.dtype(
    [
        ("state", STATE),  # after the row, against the newest curve
        # The sizes of the newest curve and of the row's own, older one. Only their ratios count.
        ("newest_size", float),
        ("curve_size", float),
        ("top", np.float32),  # the highest value of the row's curve on its day, in kW
        ("curve_spread", np.float32),  # of the logarithm of the row's curve, due to curtailment
        ("change", np.float32),  # the factor of the last lasting change, or 0
        ("change_age", np.int16),  # the days since then
    ]
)


class Change(NamedTuple):
    """A lasting change: the output is `factor` times what it was up to `age` days ago."""

    factor: float = 0.0
    age: int = 0


@dataclass(frozen=True)
class DayFit:
    """What was known of the plant when a day began.

    Attributes:
        fit: None if there was too little production to tell.
        top: The highest clear-sky power of the day in kW, and 0 without a fit.
        curve_spread: How unsure curtailment has left the curve, shape (slots,).
        growth: The day's clear-sky energy by this fit, over that by the fit of the day before.
        readings: Those of the day and of the `TRACKED_DAYS` before it, measured against this fit.
    """

    fit: PlantFit | None
    top: float
    curve_spread: np.ndarray
    growth: float
    change: Change
    readings: Readings


class PlantHistory:
    """The fits and states that the rows `first` to `last - 1` of a site's grid need.

    Args:
        lag: The curve of row `r` rests on the rows up to `r - lag`. Its state rests on all the rows
            up to `r` itself.
    """

    def __init__(self, measurements: SiteData, first: int, last: int, lag: int) -> None:
        self.measurements = measurements
        self.rows = np.arange(first, last)
        self.lag = lag
        grid = measurements.grid
        self.rows_per_day = DAY // grid.step
        most_per_slot = max(MAX_PART // grid.step, 1)
        divisors = (n for n in range(1, most_per_slot + 1) if self.rows_per_day % n == 0)
        self.rows_per_slot = max(divisors)
        self.slot_hours = self.rows_per_slot * grid.step / HOUR
        # The sun takes four minutes for each degree of longitude. `midnight_row` opens day 0.
        solar_time = grid.anchor + grid.step / 2 + 4 * measurements.site.longitude * MINUTE
        self.midnight_row = -((solar_time - solar_time.normalize()) // grid.step)

        # Before the table, and long after it, there is nothing to fit.
        last_useful_day = self._day_of(len(measurements.table) - 1) + FIT_DAYS
        first_day = max(self._day_of(first - max(lag - 1, 0)), 0)
        self.days = range(first_day, min(self._day_of(last), last_useful_day) + 1)

    def served_rows(self) -> list[tuple[np.ndarray, np.ndarray, PlantFit]]:
        """For each fit: the rows whose curve it is, counted from `first`, and their slots."""
        served = []
        for day, day_fit in zip(self.days, self.fits, strict=True):
            first = self.midnight_row + day * self.rows_per_day + self.lag - 1 - self.rows[0]
            rows = np.arange(max(first, 0), min(first + self.rows_per_day, len(self.rows)))
            slots = (self.rows[rows] - self.midnight_row + 0.5) / self.rows_per_slot - 0.5
            if day_fit.fit:
                served.append((rows, slots, day_fit.fit))
        return served

    def by_row(self) -> np.ndarray:
        """Records of `PLANT`, shape (rows,)."""
        plant = usual_plant(len(self.rows))
        if not self.days:
            return plant
        states = self._states()
        # While the plant is unusual, a move of its curve is the curve catching up with it.
        was_unusual = np.r_[False, state.chance_unusual(states[:-1, -1]) > 0]
        sizes = np.cumprod(np.where(was_unusual, [each.growth for each in self.fits], 1))

        # A slot is known with its last row.
        slots = (self.rows + 1 - self.midnight_row) // self.rows_per_slot - 1
        days, slots = np.divmod(slots, states.shape[1])
        days -= self.days.start
        known = (days >= 0) & (days < len(self.days))
        days = days.clip(0, len(self.days) - 1)
        plant["state"][known] = states[days, slots][known]
        plant["newest_size"] = sizes[days]
        curve_days = self._day_of(self.rows - self.lag + 1) - self.days.start
        plant["curve_size"] = sizes.take(curve_days, mode="clip")
        tops = np.array([each.top for each in self.fits]).take(curve_days, mode="clip")
        has_curve = (curve_days >= 0) & (curve_days < len(self.days))
        plant["top"] = np.where(has_curve, tops, 0)
        spreads = np.array([each.curve_spread for each in self.fits])
        own_slots = (self.rows - self.midnight_row) % self.rows_per_day // self.rows_per_slot
        plant["curve_spread"][has_curve] = spreads[curve_days[has_curve], own_slots[has_curve]]
        changes = np.array([each.change for each in self.fits])[days[known]]
        plant["change"][known], plant["change_age"][known] = changes.T
        return plant

    @cached_property
    def fits(self) -> list[DayFit]:
        """One for each of `days`."""
        fits: list[DayFit] = []
        with one_blas_thread():
            for day in self.days:
                fits.append(self._fit(day, fits[-1].fit if fits else None))
        return fits

    def _fit(self, day: int, previous: PlantFit | None) -> DayFit:
        """Fit the days before `day`. After a lasting change, scale earlier days to its level."""
        meter = self._meter
        today = day - meter.first_day
        window = slice(max(today - FIT_DAYS, 0), today + 1)
        slot_count = meter.power.shape[1]
        daylight = _span_of(meter.clear_ghi[window].max(axis=0) > 0)
        cells = (window, daylight)
        curtailed_share = _curtailed_share(meter.curtailed[window][:-1])
        # At a time of day that is often curtailed, only dull days leave readings. Those would pass
        # for shade or a smaller plant. Zeros are kept, as they show an outage.
        is_censored = curtailed_share[daylight] > MAX_CURTAILED_SHARE
        power = np.where(is_censored & (meter.power[cells] > 0), np.nan, meter.power[cells])
        output = meter.output[:, window, daylight].copy()

        fit = fit_plant(power[:-1], output[:, :-1], meter.prior, daylight, slot_count)
        curve = self._curve(fit, output, daylight)
        seen_share = 1.0
        if fit and curtailed_share.any():
            # A curve that has seen only mornings and evenings is unsure, however many they were.
            seen_share = (curve * np.isfinite(power))[:-1].sum() / curve[:-1].sum()
            fit = replace(fit, days=fit.days * seen_share**2)
        readings = self._readings(power, curve, cells, fit)
        change = Change()
        levels = None
        if fit and fit.days >= MIN_KNOWN_DAYS:
            past = Readings(readings.kind[:-1], readings.weight[:-1])
            levels = state.lasting_levels(past, self.slot_hours)
        if levels is not None:
            changes = np.flatnonzero(np.diff(levels)) + 1
            # Compare with the median, so that the end of a short loss does not count as a change.
            factor = levels[-1] / np.median(levels[: changes[-1]])
            if max(factor, 1 / factor) >= state.MIN_CHANGE:
                change = Change(factor, len(levels) - changes[-1])
            power = power * np.r_[levels[-1] / levels, 1][:, None]
            power[np.r_[changes - 1, changes]] = np.nan  # the hour of a change is not known
            fit = fit_plant(power[:-1], output[:, :-1], meter.prior, daylight, slot_count)
            curve = self._curve(fit, output, daylight)
            readings = self._readings(power, curve, cells, fit)

        energy = curve[-1].sum()
        energy_before = self._curve(previous, output[:, -1:], daylight).sum()
        growth = 1.0
        if min(energy, energy_before) > 0 and abs(energy / energy_before - 1) > MIN_GROWTH:
            growth = energy / energy_before
        tracked = slice(-TRACKED_DAYS - 1, None)
        kind = np.zeros((TRACKED_DAYS + 1, slot_count), np.int16)
        kind[:, daylight] = readings.kind[tracked]
        weight = np.zeros(kind.shape, np.float32)
        weight[:, daylight] = readings.weight[tracked]
        top = curve[-1].max() if fit else 0.0
        curve_spread = curtailed_share * self._unseen_spread(seen_share if fit else 0)
        return DayFit(fit, top, curve_spread, growth, change, Readings(kind, weight))

    def _unseen_spread(self, seen_share: float) -> float:
        """How unsure the curve is at a time of day that was always curtailed."""
        spread = UNSEEN_SPREAD / max(seen_share, MIN_SEEN_SHARE) ** 0.5
        if self.measurements.source.pv.kwp:
            return min(spread, DESCRIBED_SPREAD)
        return spread

    def _curve(self, fit: PlantFit | None, output: np.ndarray, daylight: slice) -> np.ndarray:
        """Clear-sky power in kW from the planes' `output`. With no fit, that of a usual plant."""
        kwp = fit.kwp if fit else self._meter.prior * KWP_PER_PEAK * self.measurements.target.peak
        unshaded = (kwp @ output.reshape(len(kwp), -1)).reshape(output.shape[1:])
        if fit is None:
            return unshaded
        return np.minimum(unshaded * fit.gain[daylight], fit.limit)

    def _readings(
        self, power: np.ndarray, curve: np.ndarray, cells: tuple[slice, slice], fit: PlantFit | None
    ) -> Readings:
        if fit is None:  # the peak may come from later rows, so only a zero tells anything
            power = np.where(power > 0, curve, power)
        elif fit.days < MIN_KNOWN_DAYS:
            power = np.where(power > MAX_OUTAGE_INDEX * curve, curve, power)
        meter = self._meter
        return state.weigh(power, curve, meter.clear_ghi[cells], meter.forecast_class[cells])

    def _states(self) -> np.ndarray:
        """Records of `STATE`, shape (days, slots)."""
        meter = self._meter
        kind = np.stack([each.readings.kind for each in self.fits])
        weight = np.stack([each.readings.weight for each in self.fits])
        days = np.array(self.days)[:, None] + np.arange(-TRACKED_DAYS, 1)
        is_light = meter.clear_ghi[days - meter.first_day] > 0
        with one_blas_thread():
            return state.track_state(Readings(kind, weight), is_light, self.slot_hours)

    @cached_property
    def _meter(self) -> "MeterDays":
        measurements = self.measurements
        site = measurements.site
        grid = measurements.grid
        first_day = max(self.days.start - FIT_DAYS, -TRACKED_DAYS)
        day_count = self.days.stop - first_day
        first_row = self.midnight_row + first_day * self.rows_per_day
        rows = range(first_row, first_row + day_count * self.rows_per_day)

        def by_slot(values: pd.Series) -> np.ndarray:
            values = values.astype(float).reset_index(drop=True).reindex(rows)
            means = values.groupby(np.arange(len(rows)) // self.rows_per_slot).mean()
            return means.to_numpy(float).reshape(day_count, -1)

        table = measurements.table
        power = by_slot(table["value"].where(table["metered"].notna()))
        start = grid.edges(first_row, first_row)[0]
        slot_grid = replace(grid, anchor=start, step=self.rows_per_slot * grid.step)
        edges = slot_grid.edges(0, power.size)
        sky = sky_over(site, edges[:-1], edges[1:])
        plant = with_defaults(measurements.source.pv, site.latitude)
        output = planes_under(sky, plant, site.latitude).output()
        prior = np.zeros(output.shape[1])
        prior[: len(plant.planes)] = [plane.kwp for plane in plant.planes]
        clear_ghi = sky.clear_ghi.mean(axis=1).reshape(power.shape)
        forecast_index = by_slot(_forecast_ghi(measurements)) / clear_ghi.clip(1)
        return MeterDays(
            first_day=first_day,
            power=power,
            curtailed=by_slot((table["flag"] == FLAGS[CURTAILED]) & table["metered"].isna()) > 0,
            output=output.T.copy().reshape(-1, *power.shape),
            prior=prior / prior.sum(),
            clear_ghi=clear_ghi,
            forecast_class=state.forecast_classes(forecast_index / CLEAREST_DAYS_INDEX),
        )

    def _day_of(self, row: Any) -> Any:
        """The day of a row of the grid, or of each in an array."""
        return (row - self.midnight_row) // self.rows_per_day


@dataclass(frozen=True)
class MeterDays:
    """The meter, the sun and the weather forecast from `first_day` on, shape (days, slots).

    `power`, `output` and `prior` are as `fit_plant` takes them. `clear_ghi` is in W/m².
    """

    first_day: int
    power: np.ndarray
    curtailed: np.ndarray
    output: np.ndarray
    prior: np.ndarray
    clear_ghi: np.ndarray
    forecast_class: np.ndarray


def usual_plant(row_count: int) -> np.ndarray:
    """Records of `PLANT` for a plant that never changes."""
    plant = np.zeros(row_count, PLANT)
    plant["newest_size"] = 1
    plant["curve_size"] = 1
    return plant


def _span_of(mask: np.ndarray) -> slice:
    """From the first position where the mask holds to the last, or all if it never does."""
    return slice(mask.argmax(), len(mask) - mask[::-1].argmax())


def _curtailed_share(curtailed: np.ndarray) -> np.ndarray:
    """For each time of day, the share of the recent days on which the plant was held back.

    Args:
        curtailed: Shape (days, slots), the oldest day first.
    """
    weights = 0.5 ** (np.arange(len(curtailed))[::-1] / CURTAILMENT_HALF_LIFE)
    return weights @ curtailed / weights.sum()


def _forecast_ghi(measurements: SiteData) -> pd.Series:
    """For each row of the table, the GHI of the newest run that had arrived when the row began."""
    table = measurements.table
    runs = measurements.nwp
    if runs is None or runs.empty:
        return pd.Series(np.nan, table.index)
    in_hand = runs[runs["available_time"] <= runs["end"] - measurements.step]
    newest = in_hand.sort_values("issue_time", kind="stable").groupby("end")["ghi"].last()
    return newest.reindex(table["end"])
