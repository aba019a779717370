"""A plant's power under a clear sky, or at any other GHI, learned from its meter's past.

The plant is fitted anew at the end of each day (`history`). Until the meter has enough history,
a physical model of the `pv.*` keys stands in (`physics`). An "index" is GHI over the clear sky's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heliocast.core.clock import DAY
from heliocast.core.target import KWP_PER_PEAK
from heliocast.data.plant.history import CLEAREST_DAYS_INDEX, PlantHistory
from heliocast.data.plant.physics import ac_power, sky_over
from heliocast.data.plant.planes import planes_under, with_defaults
from heliocast.data.site_data import SiteData

PRIOR_DAYS = 10  # the fit takes over from a pv.* rating during this many days of production
FRESH_FOR = 7 * DAY  # an older fit is for another season, and gives way to the planes of pv.*
SHADOWLESS_INDEX = 0.4  # below this index, the Erbs model gives next to no direct light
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
        below = self.table[rows, lower]
        above = self.table[rows, lower + 1]
        return below + (position - lower) * (above - below)


def plant_response(measurements: SiteData, first: int, last: int, lag: int) -> Response:
    """The table that turns a forecast of GHI into power. Arguments are as in `clear_sky_power`."""
    return Response(*power_by_index(PlantHistory(measurements, first, last, lag), INDICES))


def clear_sky_power(measurements: SiteData, first: int, last: int, lag: int) -> np.ndarray:
    """The clear-sky power in kW of the rows `first` to `last - 1` of the measurements' grid.

    The rows may lie before or after the table. The value of row `r` rests only on the inputs of
    rows up to `r - lag`, and on none that is more than `CURVE_MEMORY` older than that.
    """
    return power_by_index(PlantHistory(measurements, first, last, lag), [1.0])[0][:, 0]


def power_by_index(
    history: PlantHistory, indices: Sequence[float]
) -> tuple[np.ndarray, np.ndarray]:
    """As `clear_sky_power`, with GHI at each of `indices` times that of the clear sky.

    Returns:
        Power in kW, shape (rows, indices), and the GHI in W/m² of index 1, shape (rows,).
    """
    measurements = history.measurements
    row_count = len(history.rows)
    if not row_count:
        return np.zeros((0, len(indices))), np.zeros(0)
    site = measurements.site
    described = measurements.source.pv
    edges = measurements.grid.edges(history.rows[0], history.rows[-1] + 1)
    sky = sky_over(site, edges[:-1], edges[1:])
    planes = planes_under(sky, with_defaults(described, site.latitude), site.latitude)

    # Each row takes the `PlantFit` that was the latest in its time.
    kwp = np.zeros((row_count, len(planes.sky_view)))
    gain, level, limit, fitted_days = np.zeros((4, row_count))
    for rows, slots, fit in history.served_rows():
        kwp[rows] = fit.kwp
        gain[rows] = np.interp(slots, np.arange(len(fit.gain)), fit.gain, period=len(fit.gain))
        level[rows] = fit.level
        limit[rows] = fit.limit
        fitted_days[rows] = fit.days

    power = np.empty((row_count, len(indices)))
    for column, index in enumerate(indices):
        shadow_strength = np.interp(index, [SHADOWLESS_INDEX, 1], [0, 1])
        unshaded = np.einsum("rk,rk->r", planes.output(index), kwp)
        power[:, column] = np.minimum(unshaded * (level + shadow_strength * (gain - level)), limit)

    clear_ghi = sky.clear_ghi.mean(axis=1)
    trust = _trust_in_fit(measurements, fitted_days, history.lag)
    early = trust < 1
    if early.any():
        rating = described.inverter_kw or KWP_PER_PEAK * measurements.target.peak
        plant = with_defaults(described, site.latitude, rating)
        physical = ac_power(plant, sky[early], np.outer(indices, clear_ghi[early])).T
        power[early] += (1 - trust[early, None]) * (physical - power[early])
    return power, clear_ghi * (1 + trust * (CLEAREST_DAYS_INDEX - 1))


def _trust_in_fit(measurements: SiteData, fitted_days: np.ndarray, lag: int) -> np.ndarray:
    """Each row's weight of the fitted curve against the physical model, from 0 to 1."""
    described = measurements.source.pv
    if not (described.kwp or described.inverter_kw):
        # The physical model is then rated by the meter's peak, which may come from later rows. So
        # it is used only until there is a first fit.
        return np.where(fitted_days > 0, 1.0, 0.0)
    trust = np.minimum(fitted_days / PRIOR_DAYS, 1)
    if described.kwp and described.tilt and described.azimuth:
        fit_age = max(lag, 1) * measurements.grid.step
        trust *= min(FRESH_FOR / fit_age, 1)
    return trust
