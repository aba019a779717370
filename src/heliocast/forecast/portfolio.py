"""`portfolio=`: the total of a group of plants, by interval and by day.

The total's forecast is the sum of the plants'. Its quantiles are not the sums of theirs, since
their errors partly cancel. A plant's spread `s` is the root mean square distance of its quantiles
from its forecast. With one correlation `r` between the errors of any two, the total's spread is

    sqrt(r * sum(s)**2 + (1 - r) * sum(s**2))

The summed quantiles are narrowed to that, and then shifted by the total's own errors on held-out
days. Both `r` and the shifts are learned for each group, lead and band of the sun's height. Neither
depends on which plants there are, so the range still holds when one joins, is down (its meter reads
zero) or is silent (its meter sends nothing, so that its forecast falls back on a simpler model).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from heliocast.core.clock import MINUTE
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.files import as_path
from heliocast.core.quantiles import quantile_column, quantile_levels
from heliocast.data.site_table import read_site_rows
from heliocast.features.task import Task
from heliocast.features.transforms import State
from heliocast.forecast.fallback import BASES, Basis
from heliocast.forecast.totals import days_reached

MIN_ERRORS = 30  # with fewer, the total keeps the sums of the plants' quantiles
POOLING = 60  # a lead or a group with this many errors trusts them as much as all the others
MIN_SPREAD = 0.01  # of a plant, as a share of its forecast
# Under a low sun the errors are large for their spread, and would widen the range of the whole day.
ZENITH_BAND_EDGES = (80, 85)  # degrees
ROWS_BEFORE_MERGING = 1_000_000

# What becomes of the columns of the plants' tables. The quantiles are added up too.
ADDED = ("forecast", "observed", "reference", "clear_sky", "peak", "nwp", "measured", "remaining")
AVERAGED = ("zenith", "capacity")  # weighted by the plants' peaks
BASIS_FLAGS = {f"basis {flag.name}": flag.value for flag in Basis}
HIGHEST = ("fallback", "whole", "nwp_age_minutes", "data_age_minutes", *BASIS_FLAGS)
LABELS = ("run", "model", "unit")

ALL_PLANTS = "all"  # the value of `portfolio` that makes one group of them, and that group's name


class TableKind(NamedTuple):
    """One of the two tables: its name in a saved model, and the columns that identify a row."""

    name: str
    keys: tuple[str, ...]


INTERVALS = TableKind("intervals", ("site", "issue_time", "start", "end", "lead_minutes"))
DAYS = TableKind("days", ("site", "issue_time", "day", "days_ahead"))


def plant_groups(key: str, plants: Sequence[str], sites: Any) -> dict[str, str]:
    """Each plant's group under `portfolio=key`. A plant with an empty cell is in none.

    Args:
        sites: The value of `data.sites`.
    """
    if key == ALL_PLANTS:
        groups = dict.fromkeys(plants, ALL_PLANTS)
    else:
        cells = group_column(key, sites)
        groups = {plant: cells[plant] for plant in plants if cells.get(plant)}
    names = set(groups.values())
    if not names:
        raise HeliocastError(f"The column {key} of {sites} is empty. Give each plant its group.")
    if taken := names & set(plants) or (len(names) > 1 and names & {ALL_PLANTS}):
        raise HeliocastError(
            f"A group cannot be named {min(taken)}, which names a plant or all of them. "
            f"Change that in the column {key} of {sites}."
        )
    return groups


def group_column(key: str, sites: Any) -> dict[str, str]:
    """A column of the site table, by the sites' names."""
    if not sites:
        raise HeliocastError(
            f"portfolio={key} names a column of a site table. Name the table with data.sites, "
            f"or give portfolio={ALL_PLANTS}."
        )
    rows = read_site_rows(as_path("data.sites", sites))
    heading = key.lower().replace(" ", "_")
    headings = dict.fromkeys(name for row in rows for name in row)
    if heading not in headings:
        raise HeliocastError(
            f"portfolio={key} is no column of {sites}. {did_you_mean(key, [ALL_PLANTS, *headings])}"
        )
    return {normalize("NFC", row.get("name", "")): row.get(heading, "") for row in rows}


class GroupSums:
    """Adds up the plants of each group in a table that comes in pieces.

    Args:
        groups: Each plant's group, by name. Other plants are left out.
    """

    def __init__(self, groups: Mapping[str, str], kind: TableKind) -> None:
        self.groups = groups
        self.kind = kind
        self.example = pd.DataFrame()  # a row of the plants' table, for its columns and labels
        self._pieces: list[pd.DataFrame] = []

    def add(self, table: pd.DataFrame) -> None:
        if self.example.empty:
            self.example = table.iloc[:1].copy()
        self._pieces.append(self._merged([self._terms(table)]))
        pending = sum(map(len, self._pieces[1:]))
        if pending > max(ROWS_BEFORE_MERGING, len(self._pieces[0])):
            self._pieces = [self._merged(self._pieces)]

    def table(self) -> pd.DataFrame:
        """A row for each group, issue time and interval or day, with `_terms` added or averaged."""
        rows = self._merged(self._pieces)
        for name in rows.columns.intersection(list(AVERAGED)):
            rows[name] /= rows["peak"]
        return rows

    def _terms(self, table: pd.DataFrame) -> pd.DataFrame:
        """What each row of a plant adds to its group's row."""
        names = pd.CategoricalDtype(list(dict.fromkeys(self.groups.values())))
        quantiles = list(quantile_levels(table.columns))
        terms = {name: table[name] for name in self.kind.keys}
        terms["site"] = table["site"].map(self.groups).astype(names)
        terms |= {name: table[name] for name in (*ADDED, *HIGHEST, *quantiles) if name in table}
        terms |= {name: table[name] * table["peak"] for name in AVERAGED if name in table}
        if "metered" in table:
            # `metered` is `observed` with outages kept, and is blank under a low sun. The sun may
            # be high enough for the group all the same, so fill those blanks.
            terms["metered"] = table["metered"].fillna(table["observed"])
        terms["plants"] = pd.Series(1, table.index)
        if "basis" in table:
            codes = table["basis"].astype(pd.CategoricalDtype(list(BASES))).cat.codes
            terms |= {name: codes & flag for name, flag in BASIS_FLAGS.items()}
        if quantiles:
            offsets = table[quantiles].to_numpy() - table[["forecast"]].to_numpy()
            spread = np.sqrt(np.mean(offsets**2, axis=1)) + MIN_SPREAD * table["forecast"]
            is_silent = table.get("fallback", False)
            terms["spread"] = spread
            terms["variance"] = spread**2
            terms["silent_spread"] = spread * is_silent
            terms["silent_variance"] = spread**2 * is_silent
            terms["squared_error"] = (table["observed"] - table["forecast"]) ** 2
        return pd.DataFrame(terms)

    def _merged(self, pieces: list[pd.DataFrame]) -> pd.DataFrame:
        """One row for each key. A sum is unknown if any of its terms is."""
        rows = pd.concat(pieces, ignore_index=True)
        highest = [name for name in HIGHEST if name in rows]
        added = [name for name in rows if name not in (*self.kind.keys, *highest)]
        by_key = rows.groupby(list(self.kind.keys), observed=True)
        merged = pd.concat([by_key[added].sum(skipna=False), by_key[highest].max()], axis=1)
        return merged.copy().reset_index()  # the copy avoids pandas' fragmentation warning


class PlantSums:
    """The sums of both of the plants' tables: by interval, and by day."""

    def __init__(self, groups: Mapping[str, str]) -> None:
        self.intervals = GroupSums(groups, INTERVALS)
        self.days = GroupSums(groups, DAYS)

    def add(self, table: pd.DataFrame, totals: pd.DataFrame) -> None:
        self.intervals.add(table)
        self.days.add(totals)


class Portfolio:
    """A model's groups of plants, and the calibration of their totals.

    A model that was trained without `portfolio` has no groups, and an empty `state`.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.state: State = {}

    def assign(self, key: str, groups: Mapping[str, str]) -> None:
        """Take the value of the key `portfolio`, and the group that it gives each plant."""
        self.state = {
            "key": key,
            "plants": np.array(list(groups), dtype=str),
            "groups": np.array(list(groups.values()), dtype=str),
        }

    @property
    def key(self) -> str | None:
        """`all`, a column of the site table, or None if there is no portfolio."""
        return self.state.get("key")

    @property
    def groups(self) -> dict[str, str]:
        """Each plant's group at training, by name."""
        if not self.key:
            return {}
        return dict(zip(self.state["plants"].tolist(), self.state["groups"].tolist(), strict=True))

    def fit(self, held_out: PlantSums) -> None:
        """Learn from forecasts of held-out days, summed over the plants that were measured."""
        for sums in (held_out.intervals, held_out.days):
            self._fit(sums.table(), sums.kind)

    def forecast(self, sums: PlantSums, max_zenith: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The totals by interval and by day, with the columns of the plants' tables.

        `site` is the group, and the further column `plants` counts those that were added up.
        Intervals with the sun beyond `max_zenith`, in degrees, are marked as not scored.
        """
        intervals = sums.intervals.table()
        days = sums.days.table()
        # An interval or a day that only some of the plants forecast has no total.
        issue = ["site", "issue_time"]
        counts = pd.concat([intervals[[*issue, "plants"]], days[[*issue, "plants"]]])
        all_plants = counts.groupby(issue, observed=True)["plants"].transform("max")
        is_whole = counts["plants"].to_numpy() == all_plants.to_numpy()
        days = days[is_whole[len(intervals) :]]
        intervals = intervals[is_whole[: len(intervals)]]

        sun_is_high = self.task.daily | (intervals["zenith"] < max_zenith)
        intervals["scored"] = intervals["observed"].notna() & sun_is_high
        intervals["metered"] = intervals["metered"].where(sun_is_high)
        if "basis" in sums.intervals.example:
            codes = intervals[list(BASIS_FLAGS)].sum(axis=1)
            intervals["basis"] = pd.Categorical.from_codes(np.asarray(codes), pd.Index(BASES))
        return self._table(intervals, sums.intervals), self._table(days, sums.days)

    def _table(self, rows: pd.DataFrame, sums: GroupSums) -> pd.DataFrame:
        """The summed `rows` as users get them: labelled, and with calibrated quantiles."""
        rows = rows.reset_index(drop=True)
        columns: dict[Any, Any] = dict(rows.items())
        for name in LABELS:
            label = pd.Index(sums.example[name].astype(str))
            columns[name] = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), label)
        if self.task.quantiles:
            quantiles = self._quantiles(rows, sums.kind)
            columns |= dict(zip(self._quantile_names, quantiles.T, strict=True))
        order = [*sums.example.columns, "plants"]
        return pd.DataFrame({name: columns[name] for name in order if name in columns})

    def _quantiles(self, rows: pd.DataFrame, kind: TableKind) -> np.ndarray:
        """The calibrated quantiles of the summed `rows`, shape (rows, quantiles)."""
        if f"{kind.name} shifts" not in self.state:
            return rows[self._quantile_names].to_numpy()
        cells = (self._bands(rows, kind), *self._cells(rows, kind))
        quantiles, spread = self._narrowed(rows, self.state[f"{kind.name} correlation"][cells])
        quantiles += self.state[f"{kind.name} shifts"][cells] * spread[:, None]
        already_measured = np.nan_to_num(rows.get("measured", 0))
        return np.maximum(np.sort(quantiles, axis=1).T, already_measured).T

    def _narrowed(
        self, rows: pd.DataFrame, correlation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The summed quantiles drawn toward the forecast, and the total's spread."""
        summed_spread = rows["spread"].to_numpy()
        variance = correlation * summed_spread**2 + (1 - correlation) * _independent_variance(rows)
        spread = np.sqrt(variance)
        narrowing = spread / np.where(summed_spread > 0, summed_spread, 1)
        forecast = rows[["forecast"]].to_numpy()
        offsets = rows[self._quantile_names].to_numpy() - forecast
        return forecast + narrowing[:, None] * offsets, spread

    def _fit(self, rows: pd.DataFrame, kind: TableKind) -> None:
        rows = rows[(rows["spread"] > 0) & rows["observed"].notna()]
        if len(rows) < MIN_ERRORS:
            self.state.pop(f"{kind.name} shifts", None)
            return
        bands = self._bands(rows, kind)
        fitted = []
        for band in range(len(ZENITH_BAND_EDGES) + 1):
            in_band = rows[bands == band]
            fitted.append(self._fit_band(in_band if len(in_band) >= MIN_ERRORS else rows, kind))
        correlations, shifts = zip(*fitted, strict=True)
        self.state[f"{kind.name} correlation"] = np.array(correlations)
        self.state[f"{kind.name} shifts"] = np.array(shifts)

    def _fit_band(self, rows: pd.DataFrame, kind: TableKind) -> tuple[np.ndarray, np.ndarray]:
        """The correlation, shape (groups + 1, leads), and the shifts with an axis of quantiles."""
        cells = self._cells(rows, kind)
        leads = self.task.leads if kind is INTERVALS else days_reached(self.task)
        shape = (len(self._names) + 1, leads)
        correlation = _by_cell(lambda chosen: _correlation(rows.iloc[chosen]), cells, shape)

        quantiles, spread = self._narrowed(rows, correlation[cells])
        errors = (rows[["observed"]].to_numpy() - quantiles) / spread[:, None]
        levels = self.task.quantiles
        shifts = _by_cell(lambda chosen: _shifts(errors[chosen], levels), cells, shape)
        return correlation, shifts

    def _bands(self, rows: pd.DataFrame, kind: TableKind) -> np.ndarray:
        """The number of each row's band of the zenith, which is 0 for a high sun or a whole day."""
        if kind is DAYS or self.task.daily:
            return np.zeros(len(rows), dtype=int)
        return np.digitize(rows["zenith"], ZENITH_BAND_EDGES)

    def _cells(self, rows: pd.DataFrame, kind: TableKind) -> tuple[np.ndarray, np.ndarray]:
        """The number of each row's group, which is -1 for a new one, and that of its lead."""
        group = self._names.get_indexer(pd.Index(rows["site"]))
        if kind is DAYS:
            return group, rows["days_ahead"].to_numpy()
        steps = rows["lead_minutes"].to_numpy() / (self.task.step / MINUTE)
        return group, np.rint(steps).astype(int) - 1

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self.state["groups"]).unique()

    @property
    def _quantile_names(self) -> list[str]:
        return [quantile_column(level) for level in self.task.quantiles]


def _independent_variance(rows: pd.DataFrame) -> np.ndarray:
    """The total's variance if the plants erred independently.

    Those that fall back count as one plant: they have all missed the same change of the weather.
    """
    reporting = (rows["variance"] - rows["silent_variance"]).clip(lower=0)
    return (reporting + rows["silent_spread"] ** 2).to_numpy()


def _correlation(rows: pd.DataFrame) -> np.ndarray:
    """The correlation between plants that explains the size of the total's errors in these rows."""
    independent = _independent_variance(rows).sum()
    as_one = (rows["spread"] ** 2).sum()
    plants_error = rows["squared_error"].sum()
    if np.isclose(as_one, independent, atol=0) or not plants_error:  # as with a single plant
        return np.array(1.0)
    # A spread is no standard deviation, so the plants' own errors give the scale.
    total_error = ((rows["observed"] - rows["forecast"]) ** 2).sum()
    variance = total_error / plants_error * rows["variance"].sum()
    return np.clip((variance - independent) / (as_one - independent), 0, 1)


def _shifts(errors: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """For each level, that quantile of its column of `errors`, shape (rows, quantiles)."""
    # Weibull's rule takes the rank level * (n + 1), so that coverage holds for a future error.
    pairs = zip(errors.T, levels, strict=True)
    return np.array([np.quantile(column, level, method="weibull") for column, level in pairs])


def _by_cell(
    estimate: Callable[[np.ndarray], np.ndarray],
    cells: tuple[np.ndarray, np.ndarray],
    shape: tuple[int, int],
) -> np.ndarray:
    """An estimate for each group and lead, drawn toward that of all groups where rows are few.

    Args:
        estimate: Gives its value for the rows at some positions.
        cells: Each row's group and lead.
        shape: The number of groups and of leads. A group without rows gets the values of all.
    """

    def pooled(chosen: np.ndarray, of_more_rows: np.ndarray) -> np.ndarray:
        if len(chosen) < MIN_ERRORS:
            return of_more_rows
        trust = len(chosen) / (len(chosen) + POOLING)
        return trust * estimate(chosen) + (1 - trust) * of_more_rows

    group_of_row, lead_of_row = cells
    overall = estimate(np.arange(len(lead_of_row)))
    table = np.broadcast_to(overall, (*shape, *overall.shape)).copy()
    for lead in np.unique(lead_of_row):
        at_lead = np.flatnonzero(lead_of_row == lead)
        of_all_groups = pooled(at_lead, overall)
        table[:, lead] = of_all_groups
        for group in np.unique(group_of_row[at_lead]):
            table[group, lead] = pooled(at_lead[group_of_row[at_lead] == group], of_all_groups)
    return table
