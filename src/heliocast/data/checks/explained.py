"""Corrects a meter's readings for `data.events` and `data.curtailed`, before they are checked.

Models and the checks then see what the plant usually gives. A reading from a part of the plant is
scaled up to the whole. One that was held back by an unknown amount is a gap with its own flag.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.plant import Plant
from heliocast.core.target import KWP_PER_PEAK, peak_of
from heliocast.data.checks.flags import CLOCK, CURTAILED, EVENT, GOOD, SCALE
from heliocast.data.events import effect_of
from heliocast.data.findings import Findings
from heliocast.data.site_data import HINDSIGHT

MIN_SCALED_SHARE = 0.25  # if less of the plant works, its reading is not scaled up to the whole
AT_LIMIT = 0.95  # a reading above this share of an event's limit was probably held back by it
# These two are the share of the rows with production that are curtailed.
MAX_CURTAILED_SHARE = 0.9  # more suggest a wrong condition
MIN_BLURRING_SHARE = 0.05  # with more, the checks for `SHAPE_FLAGS` would raise false alarms
MAX_CURTAILED_DAYS = 0.2  # if a larger share of the days is curtailed, only dull ones are left
SHAPE_FLAGS = (CLOCK, SCALE)  # these flags rest on the shape and height of complete sunny days


class Explained(NamedTuple):
    """Arrays of shape (rows,).

    Attributes:
        usual: What the whole plant would have given unhindered, in kW, or NaN if that is unknown.
        flag: `CURTAILED` or `EVENT` for a row that is not to be learned from, else `GOOD`.
        changed: Where `usual` is not the reading.
    """

    usual: np.ndarray
    flag: np.ndarray
    changed: np.ndarray


def explain(
    readings: np.ndarray,
    edges: pd.DatetimeIndex,
    dark: np.ndarray,
    curtailed: np.ndarray,
    events: pd.DataFrame | None,
) -> Explained:
    """Apply `data.curtailed` and `data.events` to the readings, in kW.

    Args:
        edges: The intervals' edges, shape (rows + 1,).
        dark, curtailed: Masks of the night, and of the rows that were held back.
    """
    is_read = np.isfinite(readings) & ~dark
    flag = np.where(is_read & curtailed, CURTAILED, GOOD).astype(np.int8)
    if events is None:
        return Explained(np.where(flag == GOOD, readings, np.nan), flag, flag != GOOD)

    instants = edges.tz_convert(None).to_numpy()
    start = instants[:-1]
    end = instants[1:]
    effect = effect_of(events, start, end)
    at_limit = readings >= AT_LIMIT * effect.limit
    flag[is_read & at_limit] = CURTAILED
    flag[is_read & (effect.available < MIN_SCALED_SHARE)] = EVENT
    scaled_up = readings / effect.available.clip(MIN_SCALED_SHARE)
    usual = np.where(flag == GOOD, np.where(dark, readings, scaled_up), np.nan)
    changed = (flag != GOOD) | (is_read & (effect.available < 1))

    # What was reported a little later cannot change an input, but keeps a row from being learned.
    in_hindsight = effect_of(events, start, end, end + HINDSIGHT.to_timedelta64())
    flag[is_read & in_hindsight.applies & ~effect.applies & (flag == GOOD)] = EVENT
    return Explained(usual, flag, changed)


def often_curtailed(readings: np.ndarray, flag: np.ndarray) -> bool:
    """Whether so many rows are curtailed that the rest would wrongly get `SHAPE_FLAGS`."""
    return bool((flag == CURTAILED).sum() > MIN_BLURRING_SHARE * (readings > 0).sum())


def unhindered_peak(usual: np.ndarray, curtailed: np.ndarray, plant: Plant) -> float:
    """A plant's peak in kW. One that is often held back may never show it, so it is estimated.

    Args:
        usual: The power in kW, and NaN in the rows that are `curtailed`.
    """
    peak = peak_of(usual)
    seen_count = np.count_nonzero(usual > 0)
    if not seen_count or curtailed.sum() <= MIN_BLURRING_SHARE * seen_count:
        return peak
    if plant.kwp:
        estimate = sum(plant.kwp) / KWP_PER_PEAK
    else:
        # Where most rows are hidden, those that are seen are the dim ones.
        estimate = peak * float(curtailed.sum()) / seen_count
    return max(peak, min(estimate, plant.inverter_kw or np.inf))


def report_curtailment(
    condition: str, readings: np.ndarray, curtailed: np.ndarray, findings: Findings
) -> None:
    """Say how much `data.curtailed` has marked, with a warning if that is nothing or nearly all."""
    producing = readings > 0
    share = curtailed[producing].mean() if producing.any() else 0
    sentence = f"data.curtailed={condition} holds in {share:.0%} of the rows with production."
    if 0 < share <= MAX_CURTAILED_SHARE:
        findings.note(f"{sentence} They are not learned as cloud, and not scored.")
    else:
        findings.warn(f"{sentence} Check the condition, which may be like soc>=99.")


def warn_of_curtailed_days(flag: np.ndarray, findings: Findings) -> None:
    """Warn if many days are lost: at a daily step, an hour of curtailment removes its whole day."""
    share = (flag == CURTAILED).mean()
    if share > MAX_CURTAILED_DAYS:
        findings.warn(
            f"data.curtailed takes out {share:.0%} of the days, so the forecast will be too low. "
            "Use data.step=1h, whose totals give each day's energy."
        )
