"""What happened inside each interval, where the file is finer than the step."""

import numpy as np

from heliocast.core.clock import DAY
from heliocast.data.measurements import Measurements

TAILS = (0, 1 / 8, 1 / 4, 1 / 2)  # shares of the interval; the first is its last sample
FEATURES = len(TAILS) + 5
FAINTEST_CLEAR_SKY = 30.0  # W/m²
GAIN = 4.0  # brings the features to about the unit scale of other inputs


def inside_intervals(
    measurements: Measurements, starts: np.ndarray, clear_sky: np.ndarray, visible: int
) -> np.ndarray:
    """The clear-sky index's closing values, extremes and spread, against the interval's mean.

    All are zero for an interval with no finer samples, as if the index had held steady.
    """
    finer = measurements.finer
    if finer is None or measurements.step >= DAY:
        return np.zeros((len(starts), 0), dtype=np.float32)
    parts = measurements.step // finer.step
    rows = np.flatnonzero(clear_sky[:visible] > FAINTEST_CLEAR_SKY)
    origin = finer.table["start"].iloc[0].to_datetime64()
    samples = ((starts[rows] - origin) // finer.step.to_timedelta64())[:, None] + np.arange(parts)
    in_file = (samples >= 0) & (samples < len(finer.table))
    ghi = np.where(in_file, finer.table["value"].to_numpy().take(samples, mode="clip"), np.nan)
    moments = rows[:, None] + (np.arange(parts) + 0.5) / parts - 0.5
    index = (ghi / np.interp(moments, np.arange(len(clear_sky)), clear_sky)).clip(0, 2)
    mean = np.nansum(index, axis=1) / np.isfinite(index).sum(axis=1).clip(1)
    swing = np.nan_to_num(index - mean[:, None])
    moves = np.diff(swing, axis=1)
    features = np.zeros((len(starts), FEATURES), dtype=np.float32)
    features[rows] = GAIN * np.column_stack(
        [
            *(swing[:, -max(round(parts * tail), 1) :].mean(axis=1) for tail in TAILS),
            swing.std(axis=1),
            swing.min(axis=1),
            swing.max(axis=1),
            np.abs(moves).mean(axis=1),
            moves[:, -1],
        ]
    )
    return features
