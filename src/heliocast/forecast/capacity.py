"""Carries a plant's state into its forecast.

Every model forecasts the plant as it usually is. Where the plant is down or has changed, it either
stays so or is back to usual by the time of the forecast interval. The forecast is the mean of those
two cases, and its quantiles are those of their mix. A level is a share of the usual output.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from heliocast.core.clock import HOUR
from heliocast.data.plant.state import DAYLIGHT_HOURS, chance_unusual
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

MIN_LEVEL_SPREAD = 0.03  # so that the range of a plant that is down starts at zero


@dataclass(frozen=True)
class Capacity:
    """What is expected of the plant, for each issue time and lead.

    Attributes:
        chance: The probability that it is still at its unusual level.
        level, spread: The mean and the standard deviation of that level.
        growth: The size of the plant's newest clear-sky curve over that of the older curve which
            the lead was forecast on.
    """

    chance: np.ndarray
    level: np.ndarray
    spread: np.ndarray
    growth: np.ndarray

    @classmethod
    def expected(cls, timeline: Timeline, task: Task, issue_rows: np.ndarray) -> "Capacity":
        """From the plant's state after the last row that is measured at each issue time."""
        last_rows = issue_rows[:, None] - task.delay
        later_rows = last_rows + np.arange(1, task.span + 1)
        step_hours = min(task.step / HOUR, DAYLIGHT_HOURS)
        daylight_hours = np.cumsum(~timeline.dark[later_rows], axis=1) * step_hours
        plant = timeline.plant[last_rows]
        state = plant["state"]
        chance = chance_unusual(state, daylight_hours[:, task.delay :])
        return cls(
            chance=chance,
            level=np.broadcast_to(state["level"], chance.shape),
            spread=np.broadcast_to(state["spread"], chance.shape),
            growth=plant["newest_size"] / timeline.plant["curve_size"][later_rows[:, task.delay :]],
        )

    @property
    def mean(self) -> np.ndarray:
        """The expected share of the usual output."""
        return self.growth * (1 + self.chance * (self.level - 1.0))

    def apply(self, values: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
        """From a forecast of the usual plant to one of the plant as it is.

        Args:
            values: Shape (issue times, leads, 1 + quantiles), with the quantiles in order.
        """
        result = values * self.growth[..., None]
        unusual = self.chance > 0
        if quantiles and unusual.any():
            result[unusual, 1:] = _mixed_quantiles(
                result[unusual, 1:],
                np.array(quantiles),
                *(each[unusual, None] for each in (self.chance, self.level, self.spread)),
            )
        result[..., 0] = values[..., 0] * self.mean
        return result


def with_unsure_curve(
    values: np.ndarray, curve_spread: np.ndarray, quantiles: tuple[float, ...]
) -> np.ndarray:
    """With the quantiles widened for an error of the curve, which is independent of the sky's.

    Args:
        values: Shape (issue times, leads, 1 + quantiles), with the quantiles in order.
        curve_spread: That of the curve's logarithm, shape (issue times, leads).
    """
    unsure = curve_spread > 0
    if not (quantiles and unsure.any()):
        return values
    forecast = values[unsure, :1]
    by_sky = values[unsure, 1:] - forecast
    by_curve = forecast * np.expm1(ndtri(quantiles) * curve_spread[unsure, None])
    squares = by_sky * np.abs(by_sky) + by_curve * np.abs(by_curve)  # with their signs
    widened = values.copy()
    widened[unsure, 1:] = (forecast + np.sign(squares) * np.sqrt(np.abs(squares))).clip(0)
    return widened


def _mixed_quantiles(
    usual: np.ndarray,
    quantiles: np.ndarray,
    chance: np.ndarray,
    level: np.ndarray,
    spread: np.ndarray,
) -> np.ndarray:
    """The quantiles of a plant that is at `level` with this `chance`, and otherwise as usual.

    The two cases are taken not to overlap, so the lower one has the lower quantiles to itself.

    Args:
        usual: The usual plant's quantiles, shape (rows, quantiles).
        chance, level, spread: Shape (rows, 1).
    """
    is_reduced = level < 1
    lower_chance = np.where(is_reduced, chance, 1 - chance)
    in_lower = quantiles < lower_chance
    rank_in_lower = quantiles / lower_chance.clip(1e-9)
    rank_in_upper = (quantiles - lower_chance) / (1 - lower_chance).clip(1e-9)
    rank = np.where(in_lower, rank_in_lower, rank_in_upper).clip(quantiles[0], quantiles[-1])

    position = np.interp(rank, quantiles, np.arange(len(quantiles)))
    below = np.take_along_axis(usual, np.floor(position).astype(int), axis=1)
    above = np.take_along_axis(usual, np.ceil(position).astype(int), axis=1)
    sky = below + position % 1 * (above - below)
    unusual_level = (level + ndtri(rank) * spread.clip(MIN_LEVEL_SPREAD)).clip(0)
    return np.sort(sky * np.where(in_lower == is_reduced, unusual_level, 1), axis=1)
