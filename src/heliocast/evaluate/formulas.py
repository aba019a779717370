"""The scores' formulas. Each score is a function of sums over rows, so pooling adds sums."""

from collections.abc import Iterator, Mapping

import numpy as np

from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, POWER

# Shares of the target's peak: 20 and 1 W/m² for GHI.
MAPE_FLOOR = 0.02
LOG_FLOOR = 0.001
# For each score, the term by whose daily sums two forecasts are tested against each other.
LOSS_TERMS = {
    **{"nrmse": "squared_share", "skill": "squared_share", "skill_nwp": "squared_share_with_nwp"},
    **{"mape": "relative", "lnq": "log_squared", "lnq_r": "log_absolute"},
    **{name + end: "pinball" + end for name in ("pinball", "crps") for end in ("", "_peak")},
    **{
        name + end: term + end
        for name, term in {"rmse": "squared", "mae": "absolute", "mbe": "error"}.items()
        for end in ("", "_peak", "_kwh", "_kwh_m2")
    },
}
Terms = Iterator[tuple[str, np.ndarray]]


def row_terms(columns: Mapping[str, np.ndarray], hours: np.ndarray | None) -> Terms:
    """What each scored row adds to each sum, one array at a time to spare memory.

    Args:
        columns: `forecast` and `observed`, and perhaps `reference`, `nwp` and quantiles, each of
            shape (rows,). With `peak` they are a plant's power in kW, and else GHI in W/m².
        hours: The length of each interval if they are local days, for errors in energy.
    """
    forecast, observed = columns["forecast"], columns["observed"]
    is_power = "peak" in columns
    peak = columns["peak"] if is_power else GHI.peak
    error = forecast - observed
    yield from _error_terms(error, "")
    # Ratios of sums use shares of the peak, so that a large plant does not drown a small one.
    squared_share = (error / peak) ** 2
    yield "squared_share", squared_share
    yield "observed_share", observed / peak
    bright = observed > MAPE_FLOOR * peak
    yield "bright", bright
    yield "relative", np.abs(error) / np.where(bright, observed, np.inf)
    floor = LOG_FLOOR * peak
    log_ratio = np.log(np.maximum(forecast, floor) / np.maximum(observed, floor))
    yield "log_squared", log_ratio**2
    yield "log_absolute", np.abs(log_ratio)
    if "reference" in columns:
        yield "reference_share", ((columns["reference"] - observed) / peak) ** 2
    if "nwp" in columns:
        known = np.isfinite(columns["nwp"])
        yield "nwp_share", np.where(known, (columns["nwp"] - observed) / peak, 0) ** 2
        yield "squared_share_with_nwp", squared_share * known
    if is_power:
        yield from _error_terms(error / peak, "_peak")
    if levels := given_levels(columns):
        pinball = mean_pinball(columns, levels)
        yield "pinball", pinball
        if is_power:
            yield "pinball_peak", pinball / peak
    if len(levels) > 1:
        low, high = columns[next(iter(levels))], columns[next(reversed(levels))]
        width = np.subtract(high, low, dtype=float)
        yield "covered", np.where(np.isnan(width), np.nan, (low <= observed) & (observed <= high))
        yield "width", width
    if hours is not None:
        target, suffix = (POWER, "_kwh") if is_power else (GHI, "_kwh_m2")
        yield from _error_terms(error * hours * target.energy_factor, suffix)


def scores_from_sums(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The scores of groups of rows, from their counts `n` and their sums of `row_terms`."""
    mean = {name: ratio(total, sums["n"]) for name, total in sums.items()}
    scores = {
        "n": sums["n"].astype(int),
        **_error_scores(mean, ""),
        "nrmse": ratio(np.sqrt(mean["squared_share"]), mean["observed_share"]),
        "mape": ratio(sums["relative"], sums["bright"]),
        "skill": 1 - np.sqrt(ratio(sums["squared_share"], sums.get("reference_share", np.nan))),
        "lnq": mean["log_squared"],
        "lnq_r": mean["log_absolute"],
        **_pinball_scores(mean, ""),
    }
    if "covered" in mean:
        scores |= {"coverage": mean["covered"], "width": mean["width"]}
    scores |= _error_scores(mean, "_kwh_m2") | _error_scores(mean, "_kwh")
    if "nwp_share" in sums:
        scores["skill_nwp"] = 1 - np.sqrt(ratio(sums["squared_share_with_nwp"], sums["nwp_share"]))
    return scores | _error_scores(mean, "_peak") | _pinball_scores(mean, "_peak")


def given_levels(columns: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The quantile columns that are not wholly empty, with their levels."""
    return {
        name: level
        for name, level in quantile_levels(columns).items()
        if not np.isnan(columns[name][:1]).any() or not np.isnan(columns[name]).all()
    }


def mean_pinball(columns: Mapping[str, np.ndarray], levels: Mapping[str, float]) -> np.ndarray:
    """Each row's pinball loss, averaged over the levels. It works in place, as there may be 99."""
    observed = columns["observed"]
    total, shortfall, part = np.zeros((3, len(observed)))
    for name, level in levels.items():
        np.subtract(observed, columns[name], out=shortfall)
        total += np.multiply(shortfall, level, out=part)
        total -= np.minimum(shortfall, 0, out=part)
    return total / len(levels)


def ratio(top: np.ndarray, bottom: np.ndarray | float) -> np.ndarray:
    """`top / bottom`, and NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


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
    if (pinball := mean.get(f"pinball{suffix}")) is None:
        return {}
    return {f"pinball{suffix}": pinball, f"crps{suffix}": 2 * pinball}
