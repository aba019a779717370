"""Scoring a forecast table by site and lead, as in a run's `metrics.csv`.

`score_table` scores a whole table, and `Scorer` one that comes in pieces. The scores' formulas are
in `formulas.py`.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.keys import RUN_KEYS
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, POWER, peak_of
from heliocast.evaluate.formulas import metered_terms, row_terms, scores_from_sums

ALL = "all"  # the `site` or `lead_minutes` of a row that pools the others
DAY_MINUTES = 1440
CLOCK_CHANGE_MINUTES = 60
MAX_ZENITH = RUN_KEYS["score.max_zenith"].default  # degrees
# The value that is assumed where a table lacks one of these columns.
DEFAULT_NAMES = {"run": "forecast", "model": "", "site": "site", "unit": GHI.unit}
# In `metrics.csv`, the scores with these endings follow the column `unit`.
AFTER_UNIT = ("_kwh", "_nwp", "_peak", "fallback", "_metered")


class _Run(NamedTuple):
    """Rows are scored together only if they agree in all of these."""

    name: str
    model: str
    unit: str


class _Sums(NamedTuple):
    """For a piece of one run: the count `n` and sums of `row_terms`, of shape (sites, leads)."""

    sites: list[str]
    leads: np.ndarray
    terms: dict[str, np.ndarray]

    @property
    def has_rows(self) -> bool:
        return any(self.terms[count].any() for count in ("n", "metered") if count in self.terms)


def score_table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row of scores per run, model, site and lead, with pooled rows under `all`.

    Args:
        forecasts: Only `forecast`, `observed` and a lead (`lead_minutes`, or `issue_time` and
            `end`) are needed. Values are in W/m², or in kW where the column `unit` says so.

    Returns:
        Errors in the row's `unit`. `nrmse`, `mape`, `coverage`, `fallback`, the skills and the
        scores that end in `_peak` are fractions. Rows of different units are never pooled.
    """
    for name in ("forecast", "observed"):
        if name not in forecasts:
            raise HeliocastError(f"The forecast table has no column {name}. Add it.")
    scorer = Scorer()
    scorer.add(forecasts[:0])  # so that a table without rows still gives its columns' scores
    for run, rows in _each_run(forecasts):
        rows = rows.assign(scored=scored_marks(rows))
        if run.unit == POWER.unit:
            rows = rows.assign(peak=plant_peaks(rows))
        scorer.add(rows)
    return scorer.table()


class Scorer:
    """Scores a forecast table that comes in pieces, and keeps only their sums in memory."""

    def __init__(self) -> None:
        self._sums: dict[_Run, list[_Sums]] = defaultdict(list)
        self._empty_table = pd.DataFrame(columns=["forecast", "observed", "lead_minutes"])

    def add(self, forecasts: pd.DataFrame) -> None:
        """Add some rows. Unlike `score_table`, this fills in neither `scored` nor `peak`."""
        if forecasts.empty:
            self._empty_table = forecasts
            return
        for run, rows in _each_run(forecasts):
            self._sums[run].append(_sum_terms(rows, run.unit))

    def table(self) -> pd.DataFrame:
        """What `score_table` gives for all the pieces as one table."""
        sums = self._sums
        if not sums:
            nameless = _Run(DEFAULT_NAMES["run"], "", GHI.unit)
            sums = {nameless: [_sum_terms(self._empty_table, GHI.unit)]}
        tables = []
        for run, pieces in sums.items():
            names = {"run": run.name, "model": run.model or run.name}
            tables.append(pd.DataFrame({**names, **_pooled_scores(pieces), "unit": run.unit}))
        table = pd.concat(tables, ignore_index=True)
        last = [name for name in table.columns if name.endswith(AFTER_UNIT)]
        first = [name for name in table.columns if name not in ("unit", *last)]
        return table[[*first, "unit", *last]]


def _each_run(forecasts: pd.DataFrame) -> Iterator[tuple[_Run, pd.DataFrame]]:
    """Each run of the table with its rows, in order of appearance."""
    run_codes, runs = _factorize(forecasts, "run")
    model_codes, models = _factorize(forecasts, "model")
    unit_codes, units = _factorize(forecasts, "unit")
    shape = (len(runs), len(models), len(units))
    group_of_row = np.asarray(np.ravel_multi_index((run_codes, model_codes, unit_codes), shape))
    groups = pd.unique(group_of_row)
    for group in groups:
        run, model, unit = np.unravel_index(group, shape)
        rows = forecasts
        if len(groups) > 1:  # a single run needs no copy
            rows = forecasts.iloc[np.flatnonzero(group_of_row == group)]
        yield _Run(runs[run], models[model], table_unit(units[unit])), rows


def _sum_terms(forecasts: pd.DataFrame, unit: str) -> _Sums:
    """Add up the terms of one run's scored rows, for each site and lead."""
    site_codes, sites = _factorize(forecasts, "site")
    if ALL in sites and len(sites) > 1:  # alone, it is the total of all plants
        raise HeliocastError(
            f"A site cannot be named {ALL}: that names the pooled rows. Rename it."
        )
    lead_codes, leads = pd.factorize(nominal_leads(forecasts), sort=True)
    rows = np.flatnonzero(scored_rows(forecasts))
    cell_of_row = (site_codes * len(leads) + lead_codes)[rows]  # a cell is one site and lead

    def sum_by_cell(term: np.ndarray | None) -> np.ndarray:
        sums = np.bincount(cell_of_row, term, minlength=len(sites) * len(leads))
        return sums.reshape(len(sites), len(leads))

    used = ("forecast", "observed", "reference", "nwp", "fallback")
    names = [name for name in used if name in forecasts]
    if unit == POWER.unit:
        names.append("peak")
    columns = {name: numbers(forecasts, name)[rows] for name in names}
    for name in quantile_levels(forecasts):  # there may be many, so they keep single precision
        values = forecasts[name].to_numpy()
        if values.dtype.kind != "f":
            values = numbers(forecasts, name)
        columns[name] = values[rows]
    hours = daily_hours(forecasts)
    if hours is not None:
        hours = hours[rows]

    sums = {"n": sum_by_cell(None)}
    sums |= {name: sum_by_cell(term) for name, term in row_terms(columns, hours)}
    if unit == POWER.unit and "metered" in forecasts:
        error = numbers(forecasts, "forecast") - numbers(forecasts, "metered")
        rows = np.flatnonzero(np.isfinite(error))
        cell_of_row = (site_codes * len(leads) + lead_codes)[rows]
        terms = metered_terms(error[rows], numbers(forecasts, "peak")[rows])
        sums |= {name: sum_by_cell(term) for name, term in terms}
    return _Sums(sites, leads, sums)


def _pooled_scores(pieces: Sequence[_Sums]) -> dict[str, np.ndarray]:
    """One run's scores as columns. Each site has a row for each lead and then one for `all` leads.

    The same rows follow for `all` sites.
    """
    sites = pd.Index(list(dict.fromkeys(site for piece in pieces for site in piece.sites)))
    leads = np.unique(np.concatenate([piece.leads for piece in pieces]))
    scored_pieces = [piece for piece in pieces if piece.has_rows] or pieces
    names = dict.fromkeys(name for piece in scored_pieces for name in piece.terms)

    # Each term has a grid of sites by leads, whose last row and column pool the others.
    grids = {name: np.zeros((len(sites) + 1, len(leads) + 1)) for name in names}
    for piece in scored_pieces:
        cells = np.ix_(sites.get_indexer(pd.Index(piece.sites)), leads.searchsorted(piece.leads))
        for name, grid in grids.items():
            if name in piece.terms:
                grid[cells] += piece.terms[name]
            elif "nwp" not in name:
                # A score that some rows lack is unknown. Only the skill against the weather
                # forecast is defined on whichever rows have one.
                grid[cells] += np.where(piece.terms["n"] > 0, np.nan, 0)
    for grid in grids.values():
        grid[-1] = grid.sum(axis=0)
        grid[:, -1] = grid.sum(axis=1)

    if list(sites) == [ALL]:  # a portfolio's total, whose rows would repeat the pooled ones
        sites = sites[:0]
        grids = {name: grid[-1:] for name, grid in grids.items()}

    lead_labels = np.array([*map(plain_lead, leads), ALL], dtype=object)
    return {
        "site": np.repeat([*sites, ALL], len(lead_labels)),
        "lead_minutes": np.tile(lead_labels, len(sites) + 1),
        **scores_from_sums({name: grid.ravel() for name, grid in grids.items()}),
    }


# Reading the columns of a forecast table, which may be another tool's.


def scored_marks(forecasts: pd.DataFrame) -> np.ndarray:
    """Which rows of one run may be scored, whether or not they have an observation.

    A live forecast marks no row as `scored`, since nothing had been measured yet. Then all whole
    days count, and of shorter intervals those under a high enough sun.
    """
    marks = _scored_column(forecasts)
    if marks.any():
        return marks
    if daily_hours(forecasts) is not None:
        return np.ones_like(marks)
    if "zenith" in forecasts:
        return numbers(forecasts, "zenith") < MAX_ZENITH
    return marks


def scored_rows(forecasts: pd.DataFrame) -> np.ndarray:
    """Which rows count: those marked `scored` that have a forecast and an observation."""
    has_forecast = np.isfinite(numbers(forecasts, "forecast"))
    has_observation = np.isfinite(numbers(forecasts, "observed"))
    return has_forecast & has_observation & _scored_column(forecasts)


def plant_peaks(forecasts: pd.DataFrame) -> np.ndarray:
    """Each row's `peak` in kW. Where the table has none, it is that of the site's observations."""
    peaks = np.zeros(len(forecasts))
    if "peak" in forecasts:
        peaks[:] = numbers(forecasts, "peak")
    is_missing = ~(peaks > 0)
    site_codes, _ = _factorize(forecasts, "site")
    for site in np.unique(site_codes[is_missing]):
        at_site = site_codes == site
        peaks[is_missing & at_site] = peak_of(numbers(forecasts, "observed")[at_site])
    return peaks


def table_unit(text: str) -> str:
    """The unit of a forecast table as Heliocast spells it: `W/m2` or `kW`."""
    letters = re.sub(r"[\s/^*·-]", "", text.lower().replace("²", "2"))
    if letters in ("", "wm2"):
        return GHI.unit
    if letters == "kw":
        return POWER.unit
    raise HeliocastError(
        f"A forecast table's unit is {GHI.unit} or {POWER.unit}, not {text[:40]!r}. "
        "Convert its values, and correct the column unit."
    )


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, with NaN where it is empty."""
    return table[name].to_numpy(dtype=float, na_value=np.nan)


def daily_hours(forecasts: pd.DataFrame) -> np.ndarray | None:
    """The length of each interval in hours if all of them are local days, and else None."""
    if forecasts.empty or not {"start", "end"} <= set(forecasts):
        return None
    shortest_day = DAY_MINUTES - CLOCK_CHANGE_MINUTES
    if _minutes_to_end(forecasts.iloc[:1], "start")[0] < shortest_day:  # spares a large table
        return None
    minutes = _minutes_to_end(forecasts, "start")
    return minutes / 60 if minutes.min() >= shortest_day else None


def nominal_leads(forecasts: pd.DataFrame) -> np.ndarray:
    """Leads in minutes. For local days, a lead across a clock change is still whole days."""
    if "lead_minutes" in forecasts:
        leads = numbers(forecasts, "lead_minutes")
    elif {"issue_time", "end"} <= set(forecasts):
        leads = _minutes_to_end(forecasts, "issue_time")
    else:
        raise HeliocastError("The forecast table needs lead_minutes, or issue_time and end.")
    if not np.isfinite(leads).all():
        raise HeliocastError("Some forecasts have no lead. Fill lead_minutes or drop those rows.")
    if daily_hours(forecasts) is None:
        return leads
    whole_days = np.round(leads / DAY_MINUTES) * DAY_MINUTES
    return np.where(np.abs(leads - whole_days) <= CLOCK_CHANGE_MINUTES, whole_days, leads)


def plain_lead(minutes: float) -> int | float:
    """A lead as an integer where it is one, so that a file shows `15` and not `15.0`."""
    return int(minutes) if minutes == int(minutes) else float(minutes)


def _scored_column(forecasts: pd.DataFrame) -> np.ndarray:
    if "scored" not in forecasts:
        return np.ones(len(forecasts), dtype=bool)
    return forecasts["scored"].to_numpy(dtype=bool, na_value=False)


def _factorize(table: pd.DataFrame, column: str) -> tuple[np.ndarray, list[str]]:
    """A text column as codes and the names that they stand for, in order of appearance."""
    default = DEFAULT_NAMES[column]
    if column not in table or table.empty:
        return np.zeros(len(table), dtype=np.intp), [default]
    codes, names = pd.factorize(table[column], use_na_sentinel=False)
    return codes, [default if pd.isna(name) else str(name) for name in names]


def _minutes_to_end(table: pd.DataFrame, column: str) -> np.ndarray:
    """Minutes from the times in `column` to the end of each interval."""
    begin = table[column]
    end = table["end"]
    if begin.dtype.kind != "M" or end.dtype.kind != "M":  # text, as from a CSV file
        begin = pd.to_datetime(begin, utc=True, format="ISO8601")
        end = pd.to_datetime(end, utc=True, format="ISO8601")
    return pd.TimedeltaIndex(end - begin).to_numpy() / np.timedelta64(1, "m")
