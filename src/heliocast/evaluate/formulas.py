"""The formulas of the scores, such as RMSE, skill and the pinball loss.

A score is computed in two steps. `row_terms` gives what each row contributes, such as its squared
error. The caller adds those up over any group of rows, and `scores_from_sums` turns the sums into
scores. So groups are pooled exactly by adding their sums.

The *peak* is 1000 W/m² for GHI, and for a plant its typical highest power in kW. A term whose name
ends in `_share` or `_peak` is computed from values divided by the peak.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, POWER

# As shares of the target's peak. For GHI they are 20 and 1 W/m².
MAPE_FLOOR = 0.02  # dimmer observations are left out of the MAPE
LOG_FLOOR = 0.001  # dimmer values are raised to this before their logarithm is taken

# A score's suffix gives its unit: none for W/m² or kW, then a day's energy, or a share of the peak.
ERROR_SUFFIXES = ("", "_kwh_m2", "_kwh", "_peak")

# For each score, the term whose daily sums are compared to test two forecasts against each other.
LOSS_TERMS = {
    **{f"rmse{suffix}": f"squared{suffix}" for suffix in ERROR_SUFFIXES},
    **{f"mae{suffix}": f"absolute{suffix}" for suffix in ERROR_SUFFIXES},
    **{f"mbe{suffix}": f"error{suffix}" for suffix in ERROR_SUFFIXES},
    "nrmse": "squared_share",
    "skill": "squared_share",
    "skill_nwp": "squared_share_with_nwp",
    "mape": "relative",
    "lnq": "log_squared",
    "lnq_r": "log_absolute",
    "pinball": "pinball",
    "crps": "pinball",
    "pinball_peak": "pinball_peak",
    "crps_peak": "pinball_peak",
}

Terms = Iterator[tuple[str, np.ndarray]]


def row_terms(columns: Mapping[str, np.ndarray], hours: np.ndarray | None) -> Terms:
    """What each scored row adds to each sum, by name, one array at a time to spare memory.

    Args:
        columns: `forecast` and `observed`, and perhaps `reference`, `nwp`, `fallback` and
            quantiles, each of shape (rows,). With `peak` they are a plant's power in kW, and else
            GHI in W/m².
        hours: The length of each interval if they are local days, for errors in energy.
    """
    forecast = columns["forecast"]
    observed = columns["observed"]
    is_power = "peak" in columns
    peak = columns["peak"] if is_power else GHI.peak
    error = forecast - observed
    yield from _error_terms(error, "")

    # Ratios of sums use shares of the peak, so that a large plant does not drown a small one.
    squared_share = (error / peak) ** 2
    yield "squared_share", squared_share
    yield "observed_share", observed / peak

    is_bright = observed > MAPE_FLOOR * peak
    yield "bright", is_bright
    yield "relative", np.abs(error) / np.where(is_bright, observed, np.inf)

    floor = LOG_FLOOR * peak
    log_ratio = np.log(np.maximum(forecast, floor) / np.maximum(observed, floor))
    yield "log_squared", log_ratio**2  # its mean is the score `lnq`
    yield "log_absolute", np.abs(log_ratio)  # its mean is the score `lnq_r`

    if "reference" in columns:
        yield "reference_share", ((columns["reference"] - observed) / peak) ** 2
    if "nwp" in columns:
        has_nwp = np.isfinite(columns["nwp"])
        yield "nwp_share", np.where(has_nwp, (columns["nwp"] - observed) / peak, 0) ** 2
        yield "squared_share_with_nwp", np.where(has_nwp, squared_share, 0)
    if "fallback" in columns:
        yield "fallback", columns["fallback"] > 0
    if is_power:
        yield from _error_terms(error / peak, "_peak")

    levels = given_levels(columns)
    if levels:
        pinball = mean_pinball(columns, levels)
        yield "pinball", pinball
        if is_power:
            yield "pinball_peak", pinball / peak
    if len(levels) > 1:
        low, *_, high = (columns[name] for name in levels)
        width = np.subtract(high, low, dtype=float)
        is_covered = (low <= observed) & (observed <= high)
        yield "covered", np.where(np.isnan(width), np.nan, is_covered)
        yield "width", width

    if hours is not None and is_power:
        yield from _error_terms(error * hours * POWER.energy_factor, "_kwh")
    elif hours is not None:
        yield from _error_terms(error * hours * GHI.energy_factor, "_kwh_m2")


def metered_terms(error: np.ndarray, peak: np.ndarray) -> Terms:
    """The terms of the RMSE over all rows with a meter reading, flagged outages included.

    `error` and `peak` are in kW, with one value a row.
    """
    yield "metered", np.ones(len(error))
    yield "squared_metered", error**2
    yield "squared_peak_metered", (error / peak) ** 2


def scores_from_sums(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The scores of groups of rows, by name. A score whose terms are absent is left out.

    Args:
        sums: The count `n` and the sum of each of `row_terms`, with one value for each group.
    """
    mean = {name: ratio(total, sums["n"]) for name, total in sums.items()}
    scores = {
        "n": sums["n"].astype(int),
        **_error_scores(mean, ""),
        "nrmse": ratio(np.sqrt(mean["squared_share"]), mean["observed_share"]),
        "mape": ratio(sums["relative"], sums["bright"]),
        "skill": _skill(sums["squared_share"], sums.get("reference_share", np.nan)),
        "lnq": mean["log_squared"],
        "lnq_r": mean["log_absolute"],
        **_pinball_scores(mean, ""),
    }
    if "covered" in mean:
        scores["coverage"] = mean["covered"]
        scores["width"] = mean["width"]
    scores |= _error_scores(mean, "_kwh_m2")
    scores |= _error_scores(mean, "_kwh")
    if "nwp_share" in sums:
        scores["skill_nwp"] = _skill(sums["squared_share_with_nwp"], sums["nwp_share"])
    scores |= _error_scores(mean, "_peak")
    scores |= _pinball_scores(mean, "_peak")
    if "fallback" in mean:
        scores["fallback"] = mean["fallback"]
    if "metered" in sums:
        scores["n_metered"] = np.nan_to_num(sums["metered"]).astype(int)
        for name in ("_metered", "_peak_metered"):
            scores[f"rmse{name}"] = np.sqrt(ratio(sums[f"squared{name}"], sums["metered"]))
    return scores


def given_levels(columns: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The quantile columns that are not wholly empty, with their levels, lowest first."""

    def is_empty(values: np.ndarray) -> bool:
        # The first value usually settles it, and spares a pass over all of them.
        return bool(np.isnan(values[:1]).any() and np.isnan(values).all())

    levels = quantile_levels(columns)
    return {name: level for name, level in levels.items() if not is_empty(columns[name])}


def mean_pinball(columns: Mapping[str, np.ndarray], levels: Mapping[str, float]) -> np.ndarray:
    """Each row's pinball loss, averaged over the quantile `levels`.

    With the shortfall `observed - quantile`, the loss is `level * shortfall - min(shortfall, 0)`.
    The arrays are reused, since there may be 99 levels.
    """
    observed = columns["observed"]
    total, shortfall, scratch = np.zeros((3, len(observed)))
    for name, level in levels.items():
        np.subtract(observed, columns[name], out=shortfall)
        total += np.multiply(shortfall, level, out=scratch)
        total -= np.minimum(shortfall, 0, out=scratch)
    return total / len(levels)


def ratio(top: np.ndarray, bottom: np.ndarray | float) -> np.ndarray:
    """`top / bottom`, and NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _skill(squared_errors: np.ndarray, of_reference: np.ndarray | float) -> np.ndarray:
    return 1 - np.sqrt(ratio(squared_errors, of_reference))


def _error_terms(error: np.ndarray, suffix: str) -> Terms:
    yield f"error{suffix}", error
    yield f"absolute{suffix}", np.abs(error)
    yield f"squared{suffix}", error**2


def _error_scores(mean: Mapping[str, np.ndarray], suffix: str) -> dict[str, np.ndarray]:
    if f"error{suffix}" not in mean:
        return {}
    return {
        f"rmse{suffix}": np.sqrt(mean[f"squared{suffix}"]),
        f"mae{suffix}": mean[f"absolute{suffix}"],
        f"mbe{suffix}": mean[f"error{suffix}"],
    }


def _pinball_scores(mean: Mapping[str, np.ndarray], suffix: str) -> dict[str, np.ndarray]:
    if f"pinball{suffix}" not in mean:
        return {}
    pinball = mean[f"pinball{suffix}"]
    return {f"pinball{suffix}": pinball, f"crps{suffix}": 2 * pinball}
