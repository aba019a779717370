"""A plant's clear-sky power, learned from its meter's past."""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.sun import sun_table
from heliocast.data.measurements import Measurements

CURVE_MEMORY = 60 * DAY


def clear_sky_power(measurements: Measurements, first: int, last: int, lag: int) -> np.ndarray:
    """The clear-sky power in kW of the rows `first` to `last - 1` of the measurements' grid.

    The rows may lie before or after the table. The value of row `r` rests only on the inputs of
    rows up to `r - lag`, and on none that is more than `CURVE_MEMORY` older than that.
    """
    edges: pd.DatetimeIndex = measurements.grid.edges(first, last)
    return (
        sun_table(measurements.site, edges)["clear_sky"].to_numpy() * measurements.target.per_mille
    )
