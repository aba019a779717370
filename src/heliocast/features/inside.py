"""Features of what happened inside each interval, where the file is finer than the step.

With minute data and an hourly step, for example, they tell a model that the sky cleared in the
last minutes of the hour, which the hour's mean hides.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.sun import clear_sky_index
from heliocast.data.site_data import SiteData

# The closing parts of an interval, as shares of it. Each holds at least one sample.
TAILS = {"last": 0, "last eighth": 1 / 8, "last quarter": 1 / 4, "last half": 1 / 2}
# The names of the features, in order.
INSIDE = [f"inside:{name}" for name in (*TAILS, "spread", "min", "max", "mean move", "last move")]
MIN_CLEAR_SKY = 30.0  # per mille of the peak
GAIN = 4.0  # brings the features to about the unit scale of other inputs


def inside_intervals(
    measurements: SiteData, starts: np.ndarray, clear_sky: np.ndarray, known_rows: int
) -> pd.DataFrame:
    """How the clear-sky index departed from its mean within each interval.

    Args:
        measurements: The site's data, whose `finer` holds the file at its own step.
        starts: The start of each interval, in UTC.
        clear_sky: The clear-sky value of each interval, per mille of the peak.
        known_rows: The number of intervals, from the first, that have been measured.

    Returns:
        A row for each interval, with the columns `INSIDE`, or no columns without a finer file.
        An interval with no finer samples has zeros, as if the index had held steady.
    """
    finer = measurements.finer
    if finer is None or measurements.step >= DAY:
        return pd.DataFrame(index=range(len(starts)))
    per_interval = measurements.step // finer.step
    rows = np.flatnonzero(clear_sky[:known_rows] > MIN_CLEAR_SKY)

    # From here on, arrays have the shape (rows, samples per interval).
    file_start = finer.table["start"].iloc[0].to_datetime64()
    first_sample = (starts[rows] - file_start) // finer.step.to_timedelta64()
    samples = first_sample[:, None] + np.arange(per_interval)
    in_file = (samples >= 0) & (samples < len(finer.table))
    values = finer.table["value"].to_numpy().take(samples, mode="clip")
    values = values / measurements.target.per_mille

    # An interval's clear sky belongs to its middle, and is interpolated to each sample's middle.
    middles = rows[:, None] + (np.arange(per_interval) + 0.5) / per_interval - 0.5
    sample_clear_sky = np.interp(middles, np.arange(len(clear_sky)), clear_sky)
    index = clear_sky_index(values, sample_clear_sky, in_file)
    mean_index = np.nansum(index, axis=1) / np.isfinite(index).sum(axis=1).clip(1)
    departure = np.nan_to_num(index - mean_index[:, None])
    moves = np.diff(departure, axis=1)

    tail_lengths = [max(round(per_interval * share), 1) for share in TAILS.values()]
    features = np.zeros((len(starts), len(INSIDE)), dtype=np.float32)
    features[rows] = GAIN * np.column_stack(
        [
            *(departure[:, -length:].mean(axis=1) for length in tail_lengths),
            departure.std(axis=1),
            departure.min(axis=1),
            departure.max(axis=1),
            np.abs(moves).mean(axis=1),
            moves[:, -1],
        ]
    )
    return pd.DataFrame(features, columns=INSIDE)
