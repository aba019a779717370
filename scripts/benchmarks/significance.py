"""How often the report's test and intervals err, on simulated pairs of equally good forecasts."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from heliocast.evaluate.significance import LEVEL, DayBootstrap, diebold_mariano

PAIRS = 2000
ROWS_A_DAY = 48
# Days, the errors' correlation from row to row, and how much their size varies with the weather.
CASES = [(7, 0.9, 0.0), (30, 0.9, 0.0), (30, 0.99, 0.0), (30, 0.9, 0.5), (365, 0.99, 0.5)]


def autoregression(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Stationary AR(1) series of unit variance along the last axis."""
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], noise)


def daily_losses(rng: np.random.Generator, days: int, memory: float, weather: float) -> np.ndarray:
    """Two forecasts' daily sums of squared errors. They share half their error's variance."""
    shared, *own = autoregression(rng, (3, days * ROWS_A_DAY), memory)
    size = np.exp(weather * autoregression(rng, (days,), 0.6) - weather**2)
    errors = (shared + np.array(own)).reshape(2, days, ROWS_A_DAY) / np.sqrt(2)
    return (errors**2).sum(axis=2) * size**2


def error_rates(days: int, memory: float, weather: float) -> tuple[float, float]:
    """The shares of pairs that the test rejects, and whose skill interval misses the true 0."""
    rng, bootstrap = np.random.default_rng(0), DayBootstrap(days)
    rejected = missed = 0
    for _ in range(PAIRS):
        losses = daily_losses(rng, days, memory, weather)
        rejected += diebold_mariano(*losses)[1] < LEVEL
        totals = bootstrap.totals(losses.T)
        low, high = bootstrap.interval(1 - np.sqrt(totals[:, :1] / totals[:, 1:]))[:, 0]
        missed += not low <= 0 <= high
    return rejected / PAIRS, missed / PAIRS


def run(shared: Path) -> list[dict]:
    rows = []
    for days, memory, weather in CASES:
        rejected, missed = error_rates(days, memory, weather)
        case = f"{days} days, autocorrelation {memory}" + (", with spells" if weather else "")
        rows += [
            {"figure": f"5 % test rejects, %: {case}", "value": 100 * rejected, "target": "3 to 8"},
            {
                "figure": f"95 % interval covers, %: {case}",
                "value": 100 - 100 * missed,
                "target": "about 95",
            },
        ]
    return rows
