"""What happened inside each interval, where the file is finer than the step."""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.sun import clear_sky_index
from heliocast.data.site_data import Measurements

TAILS = {"last": 0, "last eighth": 1 / 8, "last quarter": 1 / 4, "last half": 1 / 2}
INSIDE = [f"inside:{name}" for name in (*TAILS, "spread", "min", "max", "mean move", "last move")]
MIN_CLEAR_SKY = 30.0  # per mille of the peak
GAIN = 4.0  # brings the features to about the unit scale of other inputs


def inside_intervals(
    measurements: Measurements, starts: np.ndarray, clear_sky: np.ndarray, visible: int
) -> pd.DataFrame:
    """The clear-sky index's closing values, extremes and spread, against the interval's mean.

    All are zero for an interval with no finer samples, as if the index had held steady.
    """
    finer = measurements.finer
    if finer is None or measurements.step >= DAY:
        return pd.DataFrame(index=range(len(starts)))
    parts = measurements.step // finer.step
    rows = np.flatnonzero(clear_sky[:visible] > MIN_CLEAR_SKY)
    origin = finer.table["start"].iloc[0].to_datetime64()
    samples = ((starts[rows] - origin) // finer.step.to_timedelta64())[:, None] + np.arange(parts)
    in_file = (samples >= 0) & (samples < len(finer.table))
    values = finer.table["value"].to_numpy().take(samples, mode="clip")
    values = values / measurements.target.per_mille
    moments = rows[:, None] + (np.arange(parts) + 0.5) / parts - 0.5
    index = clear_sky_index(
        values, np.interp(moments, np.arange(len(clear_sky)), clear_sky), in_file
    )
    mean = np.nansum(index, axis=1) / np.isfinite(index).sum(axis=1).clip(1)
    swing = np.nan_to_num(index - mean[:, None])
    moves = np.diff(swing, axis=1)
    features = np.zeros((len(starts), len(INSIDE)), dtype=np.float32)
    features[rows] = GAIN * np.column_stack(
        [
            *(swing[:, -max(round(parts * tail), 1) :].mean(axis=1) for tail in TAILS.values()),
            swing.std(axis=1),
            swing.min(axis=1),
            swing.max(axis=1),
            np.abs(moves).mean(axis=1),
            moves[:, -1],
        ]
    )
    return pd.DataFrame(features, columns=INSIDE)
