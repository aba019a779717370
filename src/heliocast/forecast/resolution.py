"""Gives a forecast at a finer or a coarser step than its model's.

Each interval is cut into pieces of 15 minutes or less. Its energy is shared among them as the sun
and the intervals beside it suggest, within the inverter's limit. A new interval is the mean of its
pieces, so no energy is gained or lost.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, format_duration, parse_duration, to_utc, to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels
from heliocast.core.sun import Site, solar_position, sun_table
from heliocast.forecast.result import Forecast

RESOLUTIONS = "a number of minutes that divides a day, such as 5min, 15min, 1h or 1d"
MAX_PIECE = 15 * MINUTE
MAX_ROWS = 20_000
# The least clear-sky index, as a share of the forecast's highest. It keeps the sun's profile for
# the quantiles where the forecast itself is zero.
MIN_INDEX = 0.01
# So small that a piece at night gets energy only if no piece in daylight can take it.
DARK_WEIGHT = 1e-15
DECIMALS = 12
# The columns that hold a mean over the interval, besides the forecast and its quantiles.
OTHER_MEANS = ("observed", "reference", "clear_sky", "nwp", "metered")


def parse_resolution(value: Any) -> pd.Timedelta | None:
    """The value of the key `resolution`: whole minutes that divide a day. None stays so."""
    if value is None:
        return None
    step = parse_duration(value, "resolution")
    if step % MINUTE or DAY % step:
        raise HeliocastError(f"resolution={format_duration(step)} must be {RESOLUTIONS}.")
    return step


def at_resolution(
    forecast: Forecast, step: pd.Timedelta | None, plants: Sequence[Forecast] = ()
) -> Forecast:
    """The forecast with its table at this step, on the site's clock. Its totals stay as they are.

    A new interval that the horizon covers only in part is cut short. Quantiles are shared out and
    averaged like the forecast, and are not calibrated anew.

    Args:
        step: With None or the model's own, nothing changes.
        plants: For a portfolio's total, its plants' forecasts, so that they still add up to it.
    """
    table = forecast.table
    if step is None or step == forecast.setup.task.step or table.empty:
        return forecast
    edges = clock_edges(table["start"].iloc[0], table["end"].iloc[-1], step, forecast.timezone)
    pieces = Pieces(table, edges, forecast.site)
    result = table.iloc[pieces.first_rows].reset_index(drop=True)
    result[["start", "end"]] = pieces.new_intervals

    quantiles = list(quantile_levels(table.columns))
    limit_kw = power_limit(forecast, table)
    limit = limit_kw if forecast.target.is_power else np.inf
    own = ["forecast", *quantiles]
    profile = sum_of_plants(plants, table, edges)
    result[own] = pieces.means(pieces.spread(table[own], limit, profile))
    if "power_kw" in table:
        power = ["power_kw", *(f"power_{name}_kw" for name in quantiles)]
        result[power] = pieces.means(pieces.spread(table[power], limit_kw))
    for name in table.columns.intersection(list(OTHER_MEANS)):
        result[[name]] = pieces.means(pieces.spread(table[[name]], limit))
    for name in table.columns.intersection(["capacity", "fallback"]):
        means = pieces.means(table[[name]].to_numpy(float)[pieces.row])
        result[name] = means[:, 0].astype(table[name].to_numpy().dtype)

    middles = pd.DatetimeIndex(result["start"] + (result["end"] - result["start"]) / 2)
    result["zenith"] = solar_position(forecast.site, middles)["zenith"].to_numpy()
    lead_minutes = (result["end"] - forecast.issue_time) / MINUTE
    result["lead_minutes"] = lead_minutes.round().astype(table["lead_minutes"].dtype)
    return replace(forecast, table=result)


def clock_edges(
    first: pd.Timestamp, last: pd.Timestamp, step: pd.Timedelta, timezone: str
) -> pd.DatetimeIndex:
    """Edges at each multiple of `step` after midnight in that zone, from before `first` to `last`.

    When the clocks change, intervals of more than an hour stretch or shrink, as the day does.
    """
    if (last - first) / step > MAX_ROWS:
        raise HeliocastError(
            f"resolution={format_duration(step)} would give over {MAX_ROWS:,} rows for this "
            "horizon. Choose a coarser one."
        )
    first_day, last_day = to_wall(pd.DatetimeIndex([first, last]), timezone).normalize()
    if HOUR % step:
        edges = to_utc(pd.date_range(first_day, last_day + DAY, freq=step), timezone).unique()
    else:
        midnights = to_utc(pd.DatetimeIndex([first_day, last_day + DAY]), timezone)
        edges = pd.date_range(midnights[0], midnights[1], freq=step, unit="us")
    return edges[edges.searchsorted(first, "right") - 1 : edges.searchsorted(last) + 1]


def power_limit(forecast: Forecast, intervals: pd.DataFrame) -> np.ndarray:
    """The most kW that the plant can give in each of these intervals, or infinity."""
    plant = forecast.setup.station.source.pv
    limit = plant.inverter_kw or np.inf
    if "power_kw" in forecast.table:  # power modelled from GHI, which the plant's kWp also caps
        limit = plant.limit_kw
    return np.full(len(intervals), limit)


def sum_of_plants(
    plants: Sequence[Forecast], total: pd.DataFrame, edges: pd.DatetimeIndex
) -> np.ndarray | None:
    """The plants' summed forecast in each piece of their `total`'s table. None without plants."""
    if not plants:
        return None
    shares = []
    for plant in plants:
        table = total[["start", "end"]].merge(plant.table[["end", "forecast"]], "left").fillna(0)
        pieces = Pieces(table, edges, plant.site)
        shares.append(pieces.spread(table[["forecast"]], power_limit(plant, table))[:, 0])
    return np.sum(shares, axis=0)


class Pieces:
    """Some intervals, cut at each new edge and each quarter of an hour.

    Args:
        intervals: `start` and `end`, in order. There may be gaps between them.
        edges: Those of the new intervals.

    Attributes:
        row: For each piece, the interval that it is part of.
        new_intervals: `start` and `end` of what the pieces cover of each new interval.
        first_rows: For each of those, the interval in which it begins.
    """

    def __init__(self, intervals: pd.DataFrame, edges: pd.DatetimeIndex, site: Site) -> None:
        starts = pd.DatetimeIndex(intervals["start"])
        ends = pd.DatetimeIndex(intervals["end"])
        quarters = pd.date_range(starts[0].ceil(MAX_PIECE), ends[-1], freq=MAX_PIECE)
        cuts = starts.union(ends).union(edges).union(quarters).as_unit("us")
        cuts = cuts[(cuts >= starts[0]) & (cuts <= ends[-1])]
        row = starts.searchsorted(cuts[:-1], "right") - 1
        is_covered = cuts[1:] <= ends[row]
        start = cuts[:-1][is_covered]
        end = cuts[1:][is_covered]

        self.row = row[is_covered]
        self._hours = ((end - start) / HOUR).to_numpy()
        self._middle = ((start - start[0]) / HOUR).to_numpy() + self._hours / 2
        self._sun = sun_table(site, cuts)["clear_sky"].to_numpy()[is_covered]
        self._first_of_old = np.flatnonzero(start.isin(starts))
        follows_gap = ~start.isin(end)
        self._first_of_new = np.flatnonzero(start.isin(edges) | follows_gap)

        last_of_new = np.append(self._first_of_new[1:], len(start)) - 1
        self.first_rows = self.row[self._first_of_new]
        self.new_intervals = pd.DataFrame(
            {"start": start[self._first_of_new], "end": end[last_of_new]}
        )

    def spread(
        self, means: pd.DataFrame, limit: np.ndarray | float, profile: np.ndarray | None = None
    ) -> np.ndarray:
        """Each interval's means, shared among its pieces; shape (pieces, columns).

        All columns take one profile in time, so quantiles that were in order stay so.

        Args:
            limit: What no piece may pass, for each interval or for all.
            profile: A weight for each piece. Default: by the sun and the first column.
        """
        values = means.to_numpy(float)
        if profile is None:
            profile = self._profile(np.nan_to_num(values[:, 0]))
        mean_profile = self._old_means(profile[:, None])[self.row]
        weight = profile[:, None] / np.where(mean_profile > 0, mean_profile, 1) + DARK_WEIGHT
        highest = np.maximum(np.reshape(limit, (-1, 1)), values)[self.row]

        # What a piece at the limit cannot take goes to the others, which may reach it in turn.
        at_limit = np.zeros(highest.shape, dtype=bool)
        while True:
            left = values - self._old_means(np.where(at_limit, highest, 0))
            free_weight = self._old_means(np.where(at_limit, 0, weight))
            scale = left / np.where(free_weight > 0, free_weight, 1)
            shared = np.where(at_limit, highest, weight * scale[self.row])
            if not (shared > highest).any():
                return shared
            at_limit |= shared > highest

    def means(self, by_piece: np.ndarray) -> np.ndarray:
        """From shape (pieces, columns) to the means of the new intervals."""
        return self._means(by_piece, self._first_of_new).round(DECIMALS)

    def _profile(self, values: np.ndarray) -> np.ndarray:
        """The clear sky, times the values' ratio to it, interpolated between the intervals."""
        middles, sun = self._old_means(np.column_stack([self._middle, self._sun])).T
        values = np.maximum(values, MIN_INDEX * sun * (values.max() or 1) / (sun.max() or 1))
        # The two are interpolated separately, since their ratio is unstable under a low sun.
        smooth_values = np.interp(self._middle, middles, values)
        smooth_sun = np.interp(self._middle, middles, sun)
        return self._sun * smooth_values / np.where(smooth_sun > 0, smooth_sun, 1)

    def _old_means(self, by_piece: np.ndarray) -> np.ndarray:
        return self._means(by_piece, self._first_of_old)

    def _means(self, by_piece: np.ndarray, first_pieces: np.ndarray) -> np.ndarray:
        """The mean over time of each run of pieces that begins at one of `first_pieces`."""
        hours = self._hours[:, None]
        energy = np.add.reduceat(by_piece * hours, first_pieces)
        return energy / np.add.reduceat(hours, first_pieces)
