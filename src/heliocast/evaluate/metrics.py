"""A forecast table's scores by site and lead, for the whole table or piece by piece."""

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
from heliocast.evaluate.formulas import row_terms, scores_from_sums

ALL = "all"
DAY_MINUTES = 1440
CLOCK_CHANGE_MINUTES = 60
MAX_ZENITH = RUN_KEYS["score.max_zenith"].default
DEFAULT_NAMES = {"run": "forecast", "model": "", "site": "site", "unit": GHI.unit}
AFTER_UNIT = ("_kwh", "_nwp", "_peak")  # the endings of the scores that follow the column `unit`


class Sums(NamedTuple):
    """The sums of `row_terms` and the count `n`, each of shape (sites, leads)."""

    sites: list[str]
    leads: np.ndarray
    terms: dict[str, np.ndarray]


class Scorer:
    """Scores a forecast table that comes in pieces, and keeps only their sums."""

    def __init__(self) -> None:
        self._sums: dict[tuple[str, str, str], list[Sums]] = defaultdict(list)
        self._empty = pd.DataFrame(columns=["forecast", "observed", "lead_minutes"])

    def add(self, forecasts: pd.DataFrame) -> None:
        """Take in some rows. Their `scored` is taken as it is, and power needs its `peak`."""
        if forecasts.empty:
            self._empty = forecasts
            return
        for (run, model, unit), rows in _each_run(forecasts):
            self._sums[run, model, unit].append(_sums(forecasts.iloc[rows], unit))

    def table(self) -> pd.DataFrame:
        """What `score_table` gives for all the pieces as one table."""
        runs = self._sums or {(DEFAULT_NAMES["run"], "", GHI.unit): [_sums(self._empty, GHI.unit)]}
        tables = [
            pd.DataFrame({"run": run, "model": model or run, **_scores(pieces), "unit": unit})
            for (run, model, unit), pieces in runs.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[
            sorted(table.columns, key=lambda name: (name.endswith(AFTER_UNIT), name == "unit"))
        ]


def score_table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row of scores per run, model, site and lead, with pooled rows under `all`.

    Args:
        forecasts: Only `forecast`, `observed` and a lead (`lead_minutes`, or `issue_time` and
            `end`) are needed. Values are in W/m², or in kW where the column `unit` says so.

    Returns:
        Errors in the row's `unit`. `nrmse`, `mape`, `coverage`, the skills and the scores that end
        in `_peak` are fractions. Rows of different units are never pooled.
    """
    for name in ("forecast", "observed"):
        if name not in forecasts:
            raise HeliocastError(f"The forecast table has no column {name}. Add it.")
    scorer = Scorer()
    scorer.add(forecasts[:0])
    for (_, _, unit), rows in _each_run(forecasts):
        run = forecasts.iloc[rows]
        run = run.assign(scored=scored_marks(run))
        scorer.add(run.assign(peak=plant_peaks(run)) if unit == POWER.unit else run)
    return scorer.table()


def scored_marks(forecasts: pd.DataFrame) -> np.ndarray:
    """Which rows of one run may be scored, whether or not they have an observation.

    A live forecast marks no row, as nothing had been measured yet. Then the sun decides.
    """
    marks = _marks(forecasts)
    if marks.any():
        return marks
    if daily_hours(forecasts) is not None:
        return ~marks
    return numbers(forecasts, "zenith") < MAX_ZENITH if "zenith" in forecasts else marks


def scored_rows(forecasts: pd.DataFrame) -> np.ndarray:
    """Which rows count: those marked `scored` that have a forecast and an observation."""
    known = np.isfinite(numbers(forecasts, "forecast")) & np.isfinite(
        numbers(forecasts, "observed")
    )
    return known & _marks(forecasts)


def plant_peaks(forecasts: pd.DataFrame) -> np.ndarray:
    """Each row's `peak` in kW. Where the table has none, it is that of the site's observations."""
    peaks = numbers(forecasts, "peak").copy() if "peak" in forecasts else np.zeros(len(forecasts))
    missing = ~(peaks > 0)
    sites, _ = _codes(forecasts, "site")
    for site in np.unique(sites[missing]):
        peaks[missing & (sites == site)] = peak_of(numbers(forecasts, "observed")[sites == site])
    return peaks


def table_unit(text: str) -> str:
    """The unit of a forecast table as Heliocast spells it: `W/m2` or `kW`."""
    letters = re.sub(r"[\s/^*·-]", "", text.lower().replace("²", "2"))
    if unit := {"": GHI.unit, "wm2": GHI.unit, "kw": POWER.unit}.get(letters):
        return unit
    raise HeliocastError(
        f"A forecast table's unit is {GHI.unit} or {POWER.unit}, not {text[:40]!r}. "
        "Convert its values, and correct the column unit."
    )


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].to_numpy(dtype=float, na_value=np.nan)


def daily_hours(forecasts: pd.DataFrame) -> np.ndarray | None:
    """The length of each interval in hours, if all of them are local days."""
    if forecasts.empty or not {"start", "end"} <= set(forecasts):
        return None
    shortest = (DAY_MINUTES - CLOCK_CHANGE_MINUTES) / 60
    if _minutes(forecasts.iloc[:1], "start")[0] / 60 < shortest:
        return None
    hours = _minutes(forecasts, "start") / 60
    return hours if hours.min() >= shortest else None


def nominal_leads(forecasts: pd.DataFrame) -> np.ndarray:
    """Leads in minutes. For local days, a lead across a clock change is still whole days."""
    if "lead_minutes" in forecasts:
        leads = numbers(forecasts, "lead_minutes")
    elif {"issue_time", "end"} <= set(forecasts):
        leads = _minutes(forecasts, "issue_time")
    else:
        raise HeliocastError("The forecast table needs lead_minutes, or issue_time and end.")
    if not np.isfinite(leads).all():
        raise HeliocastError("Some forecasts have no lead. Fill lead_minutes or drop those rows.")
    if daily_hours(forecasts) is None:
        return leads
    days = np.round(leads / DAY_MINUTES) * DAY_MINUTES
    return np.where(np.abs(leads - days) <= CLOCK_CHANGE_MINUTES, days, leads)


def plain_lead(minutes: float) -> int | float:
    return int(minutes) if minutes == int(minutes) else float(minutes)


def _each_run(forecasts: pd.DataFrame) -> Iterator[tuple[tuple[str, str, str], np.ndarray | slice]]:
    """Each run, model and unit in order of appearance, with the positions of its rows."""
    codes, names = zip(*(_codes(forecasts, name) for name in ("run", "model", "unit")), strict=True)
    shape = tuple(map(len, names))
    groups = np.asarray(np.ravel_multi_index(codes, shape))
    found = pd.unique(groups)
    for group in found:
        places = np.unravel_index(group, shape)
        run, model, unit = (each[place] for each, place in zip(names, places, strict=True))
        rows = np.flatnonzero(groups == group) if len(found) > 1 else slice(None)
        yield (run, model, table_unit(unit)), rows


def _sums(forecasts: pd.DataFrame, unit: str) -> Sums:
    site_codes, sites = _codes(forecasts, "site")
    if ALL in sites:
        raise HeliocastError(
            f"A site cannot be named {ALL}: that names the pooled rows. Rename it."
        )
    lead_codes, leads = pd.factorize(nominal_leads(forecasts), sort=True)
    rows = np.flatnonzero(scored_rows(forecasts))
    cells = (site_codes * len(leads) + lead_codes)[rows]

    def totals(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(cells, weights, len(sites) * len(leads)).reshape(len(sites), len(leads))

    names = [name for name in ("forecast", "observed", "reference", "nwp") if name in forecasts]
    names += ["peak"] if unit == POWER.unit else []
    columns = {name: numbers(forecasts, name)[rows] for name in names}
    for name in quantile_levels(forecasts):  # many, so they keep their single precision
        values = forecasts[name].to_numpy()
        columns[name] = (values if values.dtype.kind == "f" else numbers(forecasts, name))[rows]
    hours = daily_hours(forecasts)
    terms = row_terms(columns, None if hours is None else hours[rows])
    return Sums(sites, leads, {"n": totals(None)} | {name: totals(term) for name, term in terms})


def _scores(pieces: Sequence[Sums]) -> dict[str, np.ndarray]:
    """One run's scores: each site's leads and their pool, then the same for all sites."""
    sites = pd.Index(list(dict.fromkeys(site for piece in pieces for site in piece.sites)))
    leads = np.unique(np.concatenate([piece.leads for piece in pieces]))
    filled = [piece for piece in pieces if piece.terms["n"].any()] or pieces
    names = dict.fromkeys(name for piece in filled for name in piece.terms)
    grids = {name: np.zeros((len(sites) + 1, len(leads) + 1)) for name in names}
    for piece in filled:
        cells = np.ix_(sites.get_indexer(pd.Index(piece.sites)), leads.searchsorted(piece.leads))
        unknown = np.where(piece.terms["n"] > 0, np.nan, 0)
        for name, grid in grids.items():
            # Rows with no weather forecast are left out of that skill, and spoil no other's.
            grid[cells] += piece.terms.get(name, 0 if "nwp" in name else unknown)
    for grid in grids.values():
        grid[-1] = grid.sum(axis=0)
        grid[:, -1] = grid.sum(axis=1)
    lead_labels = np.array([*map(plain_lead, leads), ALL], dtype=object)
    return {
        "site": np.repeat([*sites, ALL], len(lead_labels)),
        "lead_minutes": np.tile(lead_labels, len(sites) + 1),
        **scores_from_sums({name: grid.ravel() for name, grid in grids.items()}),
    }


def _marks(forecasts: pd.DataFrame) -> np.ndarray:
    if "scored" not in forecasts:
        return np.ones(len(forecasts), dtype=bool)
    return forecasts["scored"].to_numpy(dtype=bool, na_value=False)


def _codes(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[str]]:
    """A text column as codes and the names that they stand for, in order of appearance."""
    default = DEFAULT_NAMES[name]
    if name not in table or table.empty:
        return np.zeros(len(table), dtype=np.intp), [default]
    codes, names = pd.factorize(table[name], use_na_sentinel=False)
    return codes, [default if pd.isna(name) else str(name) for name in names]


def _minutes(table: pd.DataFrame, since: str) -> np.ndarray:
    """Minutes from the column `since` to the interval's end."""
    end, begin = (table[name] for name in ("end", since))
    if end.dtype.kind != "M" or begin.dtype.kind != "M":
        end, begin = (pd.to_datetime(times, utc=True, format="ISO8601") for times in (end, begin))
    return pd.TimedeltaIndex(end - begin).to_numpy() / np.timedelta64(1, "m")
