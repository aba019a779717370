"""A plant's power at any forecast GHI, learned from its meter's past."""

from dataclasses import dataclass

import numpy as np

from heliocast.data.measurements import Measurements
from heliocast.data.plant.curve import power_by_index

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
