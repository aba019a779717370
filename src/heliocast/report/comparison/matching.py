"""Finding the rows that all contenders share, and saying what keeps any of them apart."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.target import GHI, shown_unit
from heliocast.evaluate.metrics import DEFAULT_NAMES
from heliocast.evaluate.summary import lead_span
from heliocast.report.comparison.contenders import Contender, LeftOut, one_line
from heliocast.report.comparison.forecast_files import Columns

TIME_BITS = 36  # a row's key: the number of its series, then its end in seconds
TIME_OFFSET = 1 << (TIME_BITS - 1)
SAME_MEASUREMENT = 0.001  # of the peak, to allow for rounding
MAX_DISAGREEING = 0.1
SHARED_COLUMNS = ("key", "observed", "reference", "nwp", "clear_sky", "peak", "hours", "screened")
MAX_NAMED = 5


@dataclass(frozen=True)
class KeyedRows:
    """A contender's rows, sorted by `key`."""

    columns: Columns
    step: pd.Timedelta | None
    unit: str
    notes: list[str]


class Catalogue:
    """Numbers each series, which is a site and a lead, so that one integer names a row."""

    def __init__(self, contenders: Sequence[Contender]) -> None:
        self.series: dict[tuple[str, float], int] = {}
        self.timezones: dict[str, str | None] = {}
        for origin in (origin for contender in contenders for origin in contender.origins):
            for site, timezone in origin.timezones.items():
                self.timezones[site] = self.timezones.get(site) or timezone

    def load(self, contender: Contender) -> KeyedRows:
        parts = [origin.load() for origin in contender.origins]
        if len({(part.step, part.unit) for part in parts}) > 1:
            raise HeliocastError("its sites have different steps or units. Report on each apart.")
        keys = np.concatenate([self._keys(part.sites, part.columns) for part in parts])
        order = np.argsort(keys)
        columns = {"key": keys[order]}
        if not np.diff(columns["key"]).all():
            raise HeliocastError(
                "it has several forecasts for one site, interval and lead. "
                "Tell them apart with a run or site column."
            )
        filled = [part.columns for part in parts if len(part.columns["end"])]
        if not filled:
            raise HeliocastError("it has no daylight to score.")
        if any("nwp" in part for part in filled):  # some sites may have no weather forecast
            filled = [{"nwp": np.full(len(part["end"]), np.nan)} | part for part in filled]
        for name in set.intersection(*map(set, filled)) - {"site", "lead", "end"}:
            columns[name] = np.concatenate([part[name] for part in filled])[order]
        return KeyedRows(columns, parts[0].step, parts[0].unit, parts[0].notes)

    def split(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number of each row's series, and its end in seconds since 1970."""
        return keys >> TIME_BITS, (keys & (2 * TIME_OFFSET - 1)) - TIME_OFFSET

    def describe(self, keys: np.ndarray, step: pd.Timedelta | None) -> str:
        numbers, ends = self.split(keys)
        series = list(self.series)
        sites, leads = zip(*(series[number] for number in pd.unique(numbers)), strict=True)
        first, last = (
            f"{pd.Timestamp(end, unit='s'):%Y-%m-%d}" for end in (ends.min(), ends.max())
        )
        return (
            f"site {listed(sorted(set(sites)))}, "
            + (f"step {format_duration(step)}, " if step else "")
            + f"{lead_span(min(leads), max(leads))} ahead, {first} to {last}"
        )

    def _keys(self, sites: list[str], columns: Columns) -> np.ndarray:
        lead_codes, leads = pd.factorize(columns["lead"])
        numbers = [
            self.series.setdefault((site, round(float(lead), 4)), len(self.series))
            for site in map(self._site, sites)
            for lead in leads
        ]
        series = np.array(numbers, dtype=np.int64)[columns["site"] * len(leads) + lead_codes]
        return (series << TIME_BITS) + TIME_OFFSET + columns["end"]

    def _site(self, name: str) -> str:
        if name:
            return name
        named = [site for site in self.timezones if site] or [DEFAULT_NAMES["site"]]
        if len(named) > 1:
            raise HeliocastError(f"it needs a site column, naming one of {listed(named)}.")
        return named[0]


@dataclass
class Group:
    """Contenders that can be compared, and the rows that they all have."""

    step: pd.Timedelta | None
    unit: str
    shared: Columns
    members: list[Contender] = field(default_factory=list)
    own_rows: dict[str, int] = field(default_factory=dict)
    screened: list[str] = field(default_factory=list)  # members that hold no night rows
    # Of members whose intervals nothing confirms: the least time between two of their ends.
    spacings: dict[str, pd.Timedelta] = field(default_factory=dict)
    reference_from: Contender | None = None
    differing: set[str] = field(default_factory=set)  # of `reference` and `nwp`
    disagreeing: int = 0
    notes: list[str] = field(default_factory=list)

    def admit(self, contender: Contender, rows: KeyedRows) -> str | None:
        """Take the contender in and narrow the rows to its own, or return why it does not fit."""
        if self.unit != rows.unit:
            hint = ", as is any table with no unit column" if rows.unit == GHI.unit else ""
            return f"it is in {shown_unit(rows.unit)}{hint}, not in {shown_unit(self.unit)}"
        if self.step and rows.step and self.step != rows.step:
            return "its step differs"
        places = locate(self.shared["key"], rows.columns["key"])
        keep = places >= 0
        if not keep.any():
            return "it has no site, interval and lead in common with them"
        if "observed" in self.shared and "observed" in rows.columns:
            gap = np.abs(self.shared["observed"] - rows.columns["observed"][places])
            differing = keep & (gap > SAME_MEASUREMENT * self.shared.get("peak", GHI.peak))
            if (share := differing.sum() / keep.sum()) > MAX_DISAGREEING:
                return (
                    f"its observations differ from theirs on {100 * share:.0f} % of the rows, "
                    "which points to other data, units, time zone or interval label"
                )
            self.disagreeing += int(differing.sum())
            keep &= ~differing
        if not keep.all():
            self.shared = {name: values[keep] for name, values in self.shared.items()}
        places = places[keep]
        theirs = {
            name: rows.columns[name][places] for name in SHARED_COLUMNS if name in rows.columns
        }
        reference, nwp = theirs.pop("reference", None), theirs.pop("nwp", None)
        self.shared = theirs | self.shared
        if (
            reference is not None
            and np.isfinite(reference).all()
            and self._keep_better("reference", reference)
        ):
            self.reference_from = contender
        if nwp is not None and np.isfinite(nwp).any():
            self._keep_better("nwp", nwp)
        self.step = self.step or rows.step
        self.members.append(contender)
        self.own_rows[contender.name] = len(rows.columns["key"])
        if "screened" in rows.columns:
            self.screened.append(contender.name)
        if rows.step is None and "observed" not in rows.columns:
            self.spacings[contender.name] = _spacing(rows.columns["key"])
        self.notes += [f"{contender.name} {note}." for note in rows.notes]
        return None

    def _keep_better(self, name: str, values: np.ndarray) -> bool:
        """Share this forecast if it is the first of its kind, or beats the one so far."""
        if (current := self.shared.get(name)) is not None:
            rounding = SAME_MEASUREMENT / 10 * self.shared.get("peak", GHI.peak)
            if np.allclose(current, values, atol=rounding, equal_nan=True):
                return False
            self.differing.add(name)
            observed = self.shared.get("observed", current)
            if np.nansum((current - observed) ** 2 - (values - observed) ** 2) <= 0:
                return False
        self.shared[name] = values
        return True


def _spacing(keys: np.ndarray) -> pd.Timedelta:
    gaps = np.diff(np.unique(keys & (2 * TIME_OFFSET - 1)))
    return pd.Timedelta(seconds=int(gaps.min()) if len(gaps) else 0)


def locate(wanted: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    """The place of each wanted key, or -1."""
    places = np.minimum(np.searchsorted(sorted_keys, wanted), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == wanted, places, -1)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_NAMED:,} more" if len(names) > MAX_NAMED else ""
    return one_line(", ".join(names[:MAX_NAMED]) + more)


def match(contenders: Sequence[Contender], catalogue: Catalogue, left_out: list[LeftOut]) -> Group:
    """The largest group of comparable contenders. The others are added to `left_out`."""
    groups: list[Group] = []
    for contender in contenders:
        try:
            rows = catalogue.load(contender)
        except HeliocastError as error:
            left_out.append(LeftOut(contender.name, contender.path, one_line(error)))
            continue
        if all(group.admit(contender, rows) for group in groups):
            groups.append(Group(rows.step, rows.unit, {"key": rows.columns["key"]}))
            groups[-1].admit(contender, rows)
    if not groups:
        raise HeliocastError(f"There is nothing to score in runs=.{_lines(left_out)}")
    main = max(groups, key=lambda group: len(group.members))
    apart = [
        _not_comparable(main, member, catalogue)
        for group in groups
        if group is not main
        for member in group.members
    ]
    if apart and len(main.members) == 1:
        raise HeliocastError(
            f"These runs are not comparable with {main.members[0].name} "
            f"({catalogue.describe(main.shared['key'], main.step)}).{_lines(apart)}\n"
            "Give runs= runs on the same data, with the same unit, data.step, issue_at and "
            "split.test_start."
        )
    if "observed" not in main.shared:
        raise HeliocastError(
            "No table in runs= has observations. Add the column observed, or a run on that data."
        )
    left_out += apart
    return main


def _not_comparable(main: Group, member: Contender, catalogue: Catalogue) -> LeftOut:
    rows = catalogue.load(member)
    cause = Group(main.step, main.unit, dict(main.shared)).admit(member, rows) or "its rows differ"
    extent = catalogue.describe(rows.columns["key"], rows.step)
    notes = "".join(f"; it {note}" for note in rows.notes)
    return LeftOut(member.name, member.path, f"not comparable, as {cause} ({extent}){notes}")


def _lines(left_out: Sequence[LeftOut]) -> str:
    return "".join(f"\n  {item.run}: {item.reason}" for item in left_out[:MAX_NAMED])
