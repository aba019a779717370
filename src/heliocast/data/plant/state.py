"""A plant's state: how much of its usual output it can give, and how long that is likely to last.

The meter reads the clear-sky curve, times the sky's clear-sky index, times the plant's *level*. The
level is 1 for a plant that works as usual, 0 in an outage, 0.05 under snow, and 2 once its modules
have been doubled. Clouds can explain a low reading too, so each reading is only evidence: it says
more the higher the sun is, and the more sun was forecast.

Two things are made of that evidence. `track_state` follows the level through the day, as a hidden
Markov model. `lasting_levels` finds the changes that have lasted, so that the curve can follow.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtr

# The levels that are told apart. Those of a plant that is down come first.
DOWN_LEVELS = np.array([0.0, 0.02, 0.04, 0.08])
WORKING_LEVELS = 2 ** (np.arange(-18, 13) / 6)  # from an eighth to four
LEVELS = np.r_[DOWN_LEVELS, WORKING_LEVELS]
USUAL = LEVELS.tolist().index(1.0)
MIN_CHANGE = 1.4  # a smaller factor looks like haze or the season, and is left to the curve's fit

# How long a state lasts on average, in hours of daylight: a trip, snow, and a repair or a rebuild.
DURATIONS = np.array([3.0, 24.0, 400.0])
DAYLIGHT_HOURS = 12  # of an interval that is a whole day
# How often a state of each duration begins, per year.
OUTAGES_PER_YEAR = np.array([6.0, 3.0, 1.5])
LOSSES_PER_YEAR = np.array([0.0, 0.5, 0.5])
GAINS_PER_YEAR = np.array([0.0, 0.0, 0.2])
DRIFT_HOURS = 48  # in this much daylight a reduced level turns into another, as when snow melts
MIN_PROBABILITY = 0.5  # if an unusual level is less likely than this, the plant counts as usual
TRACKED_DAYS = 10  # a day's state is judged from this many days before it

# The sky's clear-sky index is a mix of a clear and a cloudy sky. The mix depends on the class of
# the forecast clear-sky index of GHI, so the arrays after the first have an entry for each class.
FORECAST_CLASSES = np.array([0.4, 0.6, 0.8, 0.92])  # the classes' edges; one more is "no forecast"
CLEAR_SHARE = np.array([0.03, 0.08, 0.25, 0.55, 0.8, 0.4])
CLOUDY_MEDIAN = np.array([0.22, 0.42, 0.6, 0.7, 0.75, 0.5])
CLOUDY_SPREAD = np.array([1.0, 0.8, 0.7, 0.7, 0.7, 1.1])  # of the logarithm, as are the next two
CLEAR_SPREAD = 0.09
BRIGHT_SPREAD = 0.3  # for the few readings that are lifted by cloud edges or by a poor curve
CLEAR_MEDIAN = 0.96
BRIGHT_SHARE = 0.01
MAX_CLOUDY_INDEX = 1.15

# Readings are sorted into bins of their index. The first holds those that are as good as zero.
BIN_FACTOR = 1.05
INDEX_EDGES = 0.005 * BIN_FACTOR ** np.arange(145)
CLOUD_HOURS = 4.0  # clouds last, so it takes this long to make one independent reading
MIN_LIKELIHOOD = 1e-6  # of a bin
# Clouds explain neither a zero nor an excess, so these count in full. Costs are log-likelihoods.
ZERO_COST_PER_HOUR = 8.0  # the cost of a zero, for a plant that is not down
EXCESS_COST = 20.0  # the cost of one reading that is more than a reduced plant could give
EXCESS_FACTORS = (1.3, 1.8)  # times the level; between these, that cost rises from nothing
EXCESS_MARGIN = 0.02  # this share of the curve is first taken off the reading
# A reading has its full weight where the curve and the clear-sky GHI reach both of these.
FULL_CURVE_SHARE = 0.5  # of the day's highest
FULL_CLEAR_GHI = 500.0  # W/m²

# A lasting change must gain CHANGE_COST in log-likelihood. One day adds at most MAX_DIM_DAY toward
# a fall and MAX_BRIGHT_DAY toward a rise, so a change takes several days.
CHANGE_COST = 14.0
MIN_LASTING_CHANGE = 1.5  # a smaller factor can be the season's effect on a shaded plant
MIN_LASTING_LEVEL = 0.2  # a dimmer day is taken for snow or an outage, however many follow
MAX_DIM_DAY = 2.5  # a dim day may be snow
MAX_BRIGHT_DAY = 8.0

# A plant's state after a reading. It is all zero while the plant is as usual.
STATE = np.dtype(
    [
        ("chances", np.float32, len(DURATIONS)),  # of being unusual, for each of DURATIONS
        ("level", np.float32),  # the mean level, if it is unusual
        ("spread", np.float32),  # the standard deviation of that
    ]
)


class Readings(NamedTuple):
    """A meter's readings as evidence. Both arrays have the same shape.

    Attributes:
        kind: The reading's row in `_log_likelihoods`: its class of forecast, and its bin.
        weight: From 0 for a gap or the night, to 1 under a high sun.
    """

    kind: np.ndarray
    weight: np.ndarray


def forecast_classes(forecast_index: np.ndarray) -> np.ndarray:
    """The class of each forecast clear-sky index of GHI, which is NaN where there is none."""
    classes = FORECAST_CLASSES.searchsorted(forecast_index)
    return np.where(np.isnan(forecast_index), len(CLEAR_SHARE) - 1, classes)


def weigh(
    power: np.ndarray, curve: np.ndarray, clear_ghi: np.ndarray, forecast_class: np.ndarray
) -> Readings:
    """Turn a meter's values into evidence. All shapes are (days, slots).

    Args:
        power: In kW, and NaN where the meter sent nothing or was stuck. A zero is a reading.
        curve: The plant's usual clear-sky power in kW.
        clear_ghi: In W/m².
        forecast_class: From `forecast_classes`.
    """
    full_curve = FULL_CURVE_SHARE * curve.max(axis=1, keepdims=True)
    height = np.minimum(curve / full_curve.clip(1e-9), clear_ghi / FULL_CLEAR_GHI)
    weight = np.where(np.isnan(power), 0, height.clip(0, 1) ** 2)
    # A logarithm finds the bin several times faster than a search does.
    in_first_edges = np.fmax(power / (INDEX_EDGES[0] * curve.clip(1e-9)), 1)
    bins = np.ceil(np.log(in_first_edges) / np.log(BIN_FACTOR)).astype(int)
    bins = np.minimum(bins, len(INDEX_EDGES))
    return Readings(forecast_class * (len(INDEX_EDGES) + 1) + bins, weight)


def lasting_levels(readings: Readings, slot_hours: float) -> np.ndarray | None:
    """The plant's lasting level on each day, or None if it has not changed.

    This is the likeliest course of the level (Viterbi). Days on which the plant was down count for
    no level, and so keep the one before.

    Args:
        readings: Shape (days, slots).
    """
    table = _log_likelihoods(slot_hours)
    day_count = len(readings.kind)
    table = table[readings.kind.min() : readings.kind.max() + 1]
    cells = readings.kind - readings.kind.min() + len(table) * np.arange(day_count)[:, None]
    counts = np.bincount(cells.ravel(), readings.weight.ravel(), day_count * len(table))
    by_day = counts.reshape(day_count, -1) @ table
    if_dimmed = np.maximum.accumulate(by_day, axis=1) - MAX_DIM_DAY
    if_brightened = by_day.max(axis=1, keepdims=True) - MAX_BRIGHT_DAY
    evidence = np.maximum(by_day, np.maximum(if_dimmed, if_brightened))[:, len(DOWN_LEVELS) :]
    evidence[LEVELS[by_day.argmax(axis=1)] < MIN_LASTING_LEVEL] = 0

    # Mostly there is no stretch of days in which another level would repay a change.
    steady = evidence.sum(axis=0).argmax()
    advantage = np.cumsum(evidence - evidence[:, [steady]], axis=0)
    if (advantage - np.minimum.accumulate(advantage).clip(max=0)).max() < CHANGE_COST:
        return None

    factors = WORKING_LEVELS[:, None] / WORKING_LEVELS
    is_change = np.maximum(factors, 1 / factors) >= MIN_LASTING_CHANGE
    costs = np.where(is_change, CHANGE_COST, np.inf)
    np.fill_diagonal(costs, 0)
    scores = evidence.copy()  # of the best course that ends on each day at each level
    for day in range(1, day_count):
        scores[day] += (scores[day - 1, :, None] - costs).max(axis=0)
    course = [scores[-1].argmax()]
    for earlier in scores[-2::-1]:
        course.append((earlier - costs[course[-1]]).argmax())
    if len(set(course)) == 1:
        return None
    return WORKING_LEVELS[course[::-1]]


def track_state(readings: Readings, is_light: np.ndarray, slot_hours: float) -> np.ndarray:
    """The state after each slot of some days, each judged from its own last `TRACKED_DAYS` alone.

    Starting afresh for each day is what lets a live forecast, which reads only so far back, repeat
    the backtest.

    Args:
        readings: Shape (days, TRACKED_DAYS + 1, slots): the days before each day, and then itself.
        is_light: Whether the sun is up, in the same shape. The night changes no state.

    Returns:
        Records of `STATE`, shape (days, slots).
    """
    day_count, _, slot_count = readings.kind.shape
    chain = _chain()
    table = _log_likelihoods(slot_hours)[:, chain.level].astype(np.float32)
    table -= table.max(axis=1, keepdims=True)
    transition = _transition(slot_hours)
    kind, weight, is_light = (each.reshape(day_count, -1).T for each in (*readings, is_light))
    first_kept = len(kind) - slot_count

    belief = np.tile(chain.prior, (day_count, 1))
    kept = np.empty((day_count, slot_count, len(chain.level)), np.float32)
    for step in range(len(is_light)):
        if is_light[step].any():
            updated = (belief @ transition) * np.exp(weight[step, :, None] * table[kind[step]])
            updated /= updated.sum(axis=1, keepdims=True)
            belief = np.where(is_light[step, :, None], updated, belief)
        if step >= first_kept:
            kept[:, step - first_kept] = belief
    return _summarised(kept)


def capacity_of(state: np.ndarray, daylight_hours: np.ndarray | float = 0.0) -> np.ndarray:
    """The expected level after `daylight_hours`. It is exactly 1 for a plant that is as usual."""
    return 1 + chance_unusual(state, daylight_hours) * (state["level"] - 1.0)


def chance_unusual(state: np.ndarray, daylight_hours: np.ndarray | float = 0.0) -> np.ndarray:
    """The probability that the plant is still at its unusual level after `daylight_hours`."""
    lasts = np.exp(-np.asarray(daylight_hours)[..., None] / DURATIONS)
    return (state["chances"] * lasts).sum(axis=-1).clip(0, 1)


def _summarised(belief: np.ndarray) -> np.ndarray:
    """Records of `STATE` from the probabilities of the chain's states, on the last axis."""
    chain = _chain()
    is_unusual = 1 - belief[..., 0] > MIN_PROBABILITY
    unusual = belief[is_unusual][:, 1:].astype(float)
    levels = LEVELS[chain.level[1:]]
    total = unusual.sum(axis=1)
    mean = unusual @ levels / total
    state = np.zeros(belief.shape[:-1], STATE)
    state["chances"][is_unusual] = unusual @ np.eye(len(DURATIONS))[chain.duration[1:]]
    state["level"][is_unusual] = mean
    state["spread"][is_unusual] = np.sqrt((unusual @ levels**2 / total - mean**2).clip(0))
    return state


class Chain(NamedTuple):
    """The states of the Markov chain, of which the first is the usual one. Shapes are (states,).

    Attributes:
        level, duration: Positions in `LEVELS` and in `DURATIONS`.
        onset: How often the state begins, per hour of daylight.
        prior: The share of the time that a plant spends in it.
    """

    level: np.ndarray
    duration: np.ndarray
    onset: np.ndarray
    prior: np.ndarray


@cache
def _chain() -> Chain:
    is_down = DOWN_LEVELS[-1] >= LEVELS
    is_loss = ~is_down & (LEVELS * MIN_CHANGE <= 1)
    is_gain = LEVELS >= MIN_CHANGE
    per_year = (
        np.outer(is_down / is_down.sum(), OUTAGES_PER_YEAR)
        + np.outer(is_loss / is_loss.sum(), LOSSES_PER_YEAR)
        + np.outer(is_gain / is_gain.sum(), GAINS_PER_YEAR)
    )
    level, duration = np.nonzero(per_year)
    onset = per_year[level, duration] / (365 * DAYLIGHT_HOURS)
    time_spent = np.r_[1, onset * DURATIONS[duration]]
    prior = (time_spent / time_spent.sum()).astype(np.float32)
    return Chain(np.r_[USUAL, level], np.r_[-1, duration], np.r_[0, onset], prior)


@cache
def _transition(slot_hours: float) -> np.ndarray:
    """The probability of going from each state to each other within a slot."""
    chain = _chain()
    rates = np.tile(chain.onset, (len(chain.onset), 1))
    is_reduced = LEVELS[chain.level] < 1
    can_drift = (chain.duration[:, None] == chain.duration) & is_reduced[:, None] & is_reduced
    rates += can_drift / can_drift.sum(axis=1, keepdims=True).clip(1) / DRIFT_HOURS
    rates[1:, 0] = 1 / DURATIONS[chain.duration[1:]]
    np.fill_diagonal(rates, 0)
    np.fill_diagonal(rates, -rates.sum(axis=1))
    return expm(rates * min(slot_hours, DAYLIGHT_HOURS)).astype(np.float32)


@cache
def _log_likelihoods(slot_hours: float) -> np.ndarray:
    """What a reading of full weight says for each level, shape (kinds of reading, levels)."""
    # Shapes are (classes of forecast, edges or bins, levels).
    sky_index = INDEX_EDGES[:, None] / LEVELS.clip(1e-4)
    chance = np.diff(_sky_distribution(sky_index), axis=1, prepend=0, append=1)
    hours = min(slot_hours, CLOUD_HOURS)
    table = np.log(chance + MIN_LIKELIHOOD) * hours / CLOUD_HOURS

    table[:, 0, len(DOWN_LEVELS) :] -= ZERO_COST_PER_HOUR * hours
    reduced = LEVELS * MIN_CHANGE <= 1
    excess = (np.r_[0, INDEX_EDGES][:, None] - EXCESS_MARGIN) / LEVELS[reduced].clip(1e-4)
    table[:, :, reduced] -= np.interp(excess, EXCESS_FACTORS, [0, EXCESS_COST])
    return table.reshape(-1, len(LEVELS))


def _sky_distribution(index: np.ndarray) -> np.ndarray:
    """The probability that the sky's index is below `index`, with a first axis for the forecast."""
    clear_share, median, spread = (
        each[:, None, None] for each in (CLEAR_SHARE, CLOUDY_MEDIAN, CLOUDY_SPREAD)
    )
    clear = ndtr(np.log(index / CLEAR_MEDIAN) / CLEAR_SPREAD)
    bright = ndtr(np.log(index) / BRIGHT_SPREAD)
    cloudy = ndtr(np.log(index.clip(max=MAX_CLOUDY_INDEX) / median) / spread)
    cloudy /= ndtr(np.log(MAX_CLOUDY_INDEX / median) / spread)
    mix = clear_share * clear + (1 - clear_share) * cloudy
    return (1 - BRIGHT_SHARE) * mix + BRIGHT_SHARE * bright
