"""A plant's power at any forecast GHI, learned from its meter's past.

A plant's power under a clear sky, or at any other index, learned from its meter's past.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, Grid
from heliocast.data.plant.curve_fit import PlantFit, completed, fit_plant, planes_under
from heliocast.data.plant.physics import MAX_PART, Sky, ac_power, sky_over
from heliocast.data.site_data import Measurements

CURVE_MEMORY = 75 * DAY
FIT_DAYS = CURVE_MEMORY // DAY - 1  # whole days; the last of them may have ended almost a day ago
PRIOR_DAYS = 10  # a rating from pv.* gives way to the meter over this many days of production
FRESH_FOR = 7 * DAY  # an older fit is for another season, and gives way to the planes of pv.*
KWP_PER_PEAK = 1.25
CLEAREST_DAYS_INDEX = 1.06  # the days that the curve follows are brighter than Ineichen's sky
SHADOWLESS_INDEX = 0.4  # below it there is no direct light, by Erbs


def clear_sky_power(measurements: Measurements, first: int, last: int, lag: int) -> np.ndarray:
    """The clear-sky power in kW of the rows `first` to `last - 1` of the measurements' grid.

    The rows may lie before or after the table. The value of row `r` rests only on the inputs of
    rows up to `r - lag`, and on none that is more than `CURVE_MEMORY` older than that.
    """
    return power_by_index(measurements, first, last, lag, [1.0])[0][:, 0]


def power_by_index(
    measurements: Measurements, first: int, last: int, lag: int, indices: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """As `clear_sky_power`, with GHI at each of `indices` times that of the clear sky.

    Returns:
        Power in kW, shape (rows, indices), and the GHI in W/m² of index 1, shape (rows,).
    """
    if last <= first:
        return np.zeros((0, len(indices))), np.zeros(0)
    site, given = measurements.site, measurements.source.pv
    sky = _sky(measurements, measurements.grid, first, last)
    planes = planes_under(sky, completed(given, site.latitude), site.latitude)
    kwp = np.zeros((last - first, len(planes.sky_view)))
    gain, level, limit, days = np.zeros((4, last - first))
    for rows, slots, fit in _daily_fits(measurements, first, last, lag):
        kwp[rows], level[rows], limit[rows], days[rows] = fit.kwp, fit.level, fit.limit, fit.days
        gain[rows] = np.interp(slots, np.arange(len(fit.gain)), fit.gain, period=len(fit.gain))
    power = np.empty((last - first, len(indices)))
    for column, index in enumerate(indices):
        shadows = np.interp(index, [SHADOWLESS_INDEX, 1], [0, 1])
        unshaded = np.einsum("rk,rk->r", planes.output(index), kwp)
        power[:, column] = np.minimum(unshaded * (level + shadows * (gain - level)), limit)

    # Without a rating, the peak is the last resort. It may come from later rows, so it never
    # has a say once there is a past.
    rated = given.kwp or given.inverter_kw
    trust = np.minimum(days / PRIOR_DAYS, 1) if rated else (days > 0).astype(float)
    if given.kwp and given.tilt and given.azimuth:
        trust *= min(FRESH_FOR / (max(lag, 1) * measurements.grid.step), 1)
    clear_ghi = sky.clear_ghi.mean(axis=1)
    if (early := trust < 1).any():
        rating = given.inverter_kw or KWP_PER_PEAK * measurements.target.peak
        plant = completed(given, site.latitude, rating)
        prior = ac_power(plant, sky[early], np.outer(indices, clear_ghi[early])).T
        power[early] += (1 - trust[early, None]) * (prior - power[early])
    return power, clear_ghi * (1 + trust * (CLEAREST_DAYS_INDEX - 1))


def _daily_fits(
    measurements: Measurements, first: int, last: int, lag: int
) -> Iterator[tuple[np.ndarray, np.ndarray, PlantFit]]:
    """A fit at the end of each day, with the rows that it serves and their time of day in slots.

    Days run from solar midnight, so neither the table's start nor summer time moves them.
    """
    site, grid = measurements.site, measurements.grid
    per_day = DAY // grid.step
    solar_middle = grid.anchor + grid.step / 2 + 4 * site.longitude * MINUTE
    midnight = -((solar_middle - solar_middle.normalize()) // grid.step)  # the row that opens day 0
    # Rows are learned from in slots of about 15 minutes, or one by one if they are longer.
    per_slot = max(n for n in range(1, max(MAX_PART // grid.step, 1) + 1) if per_day % n == 0)
    # A fit that ends before day `end` serves the rows r for which r - lag + 1 lies in that day.
    first_end, last_end = ((row - lag + 1 - midnight) // per_day for row in (first, last - 1))
    table_days = -((midnight - len(measurements.table)) // per_day)
    first_day, last_day = max(first_end - FIT_DAYS, 0), min(last_end, table_days)
    if last_day <= first_day:
        return
    row, count = midnight + first_day * per_day, (last_day - first_day) * per_day
    values = pd.Series(measurements.table["value"].to_numpy(float)).reindex(range(row, row + count))
    power = values.groupby(np.arange(count) // per_slot).mean().to_numpy()
    slot_grid = replace(grid, anchor=grid.edges(row, row)[0], step=per_slot * grid.step)
    plant = completed(measurements.source.pv, site.latitude)
    output = planes_under(
        _sky(measurements, slot_grid, 0, len(power)), plant, site.latitude
    ).output()
    prior = np.zeros(output.shape[1])
    prior[: len(plant.planes)] = [plane.kwp for plane in plant.planes]
    power = power.reshape(last_day - first_day, -1)
    output = output.reshape(*power.shape, -1)
    for end in range(max(first_end, 1), min(last_end + 1, table_days + FIT_DAYS)):
        window = slice(max(end - FIT_DAYS - first_day, 0), end - first_day)
        if fit := fit_plant(power[window], output[window], prior / prior.sum()):
            start = midnight + end * per_day + lag - 1
            rows = np.arange(max(start, first), min(start + per_day, last))
            yield rows - first, (rows - midnight + 0.5) / per_slot - 0.5, fit


def _sky(measurements: Measurements, grid: Grid, first: int, last: int) -> Sky:
    edges = grid.edges(first, last)
    return sky_over(measurements.site, edges[:-1], edges[1:])


INDICES = (0.0, 0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)


@dataclass(frozen=True)
class Response:
    """Each row's power in kW with GHI at each of `INDICES` times its `clear_ghi` in W/m²."""

    table: np.ndarray
    clear_ghi: np.ndarray

    @property
    def clear_sky(self) -> np.ndarray:
        """The same as `clear_sky_power`."""
        return self.table[:, INDICES.index(1.0)]

    def power(self, rows: np.ndarray, ghi: np.ndarray) -> np.ndarray:
        """Power in kW, and NaN where `ghi` is NaN.

        Args:
            rows: Counted from the first row of this response, in any shape.
            ghi: The mean GHI of those rows in W/m², in the same shape.
        """
        index = ghi / self.clear_ghi[rows].clip(1e-6)
        position = np.interp(index, INDICES, np.arange(len(INDICES)))
        lower = np.nan_to_num(position).astype(int).clip(max=len(INDICES) - 2)
        below, above = self.table[rows, lower], self.table[rows, lower + 1]
        return below + (position - lower) * (above - below)


def plant_response(measurements: Measurements, first: int, last: int, lag: int) -> Response:
    """For the same rows as `clear_sky_power`, and from the same inputs: no weather forecast."""
    return Response(*power_by_index(measurements, first, last, lag, INDICES))
