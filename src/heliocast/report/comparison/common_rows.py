"""The rows that every compared run has, so that all are scored on the same forecasts.

A row is a site, an interval and a lead. `RowKeys` gives each row an integer, `match` finds the
largest `Group` of runs that have rows in common, and `CommonRows` places those rows in local time
and scores forecasts on them. A *contender* is one method with one seed, at all its sites.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, format_duration, to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.target import GHI, shown_unit
from heliocast.evaluate.formulas import row_terms, scores_from_sums
from heliocast.evaluate.metrics import ALL, DEFAULT_NAMES, plain_lead
from heliocast.evaluate.summary import lead_span
from heliocast.report.comparison.contenders import MAX_LISTED, Contender, LeftOut, listed, one_line
from heliocast.report.comparison.forecast_files import Columns, ScorableRows
from heliocast.report.comparison.gate import at_gate

# A row's key holds the number of its series (a site and a lead) in the high bits, and the end of
# its interval in the low ones.
TIME_BITS = 36
TIME_MASK = (1 << TIME_BITS) - 1
TIME_OFFSET = 1 << (TIME_BITS - 1)  # seconds, so that times before 1970 are positive too

# As shares of the peak: smaller differences are rounding.
SAME_MEASUREMENT = 0.001
SAME_FORECAST = 0.0001
MAX_DISAGREEING = 0.1  # the share of rows on which comparable runs' observations may differ

# The columns that describe a row, and are the same whichever run forecast it.
FACT_COLUMNS = ("key", "observed", "clear_sky", "peak", "hours", "screened")
SHARED_COLUMNS = (*FACT_COLUMNS, "reference", "nwp")

# Adds up one value a row into groups of rows. Given None, it counts the rows.
AddUp = Callable[[np.ndarray | None], np.ndarray]


@dataclass(frozen=True)
class KeyedRows:
    """A contender's rows at all its sites, sorted by the column `key`."""

    columns: Columns
    step: pd.Timedelta | None
    unit: str
    notes: list[str]


class RowKeys:
    """Names each row by one integer, so that runs are matched by searching sorted arrays.

    Args:
        default_timezone: For sites that no run describes.
        gate: `score.gate` in minutes after local midnight. With it, only the last forecasts by
            that time, for the next day, are compared.

    Attributes:
        series: A number for each pair of a site and a lead in minutes that has been seen.
        timezones: Each site's local zone, if any run knows it.
    """

    def __init__(
        self,
        contenders: Sequence[Contender],
        default_timezone: str = "UTC",
        gate: int | None = None,
    ) -> None:
        self.default_timezone = default_timezone
        self.gate = gate
        self.series: dict[tuple[str, float], int] = {}
        self.timezones: dict[str, str | None] = {}
        for contender in contenders:
            for run in contender.runs:
                for site, timezone in run.timezones.items():
                    self.timezones[site] = self.timezones.get(site) or timezone

    def load(self, contender: Contender) -> KeyedRows:
        """Read a contender's runs as one table, with the columns that all of them have."""
        parts = [self._compared(run.load()) for run in contender.runs]
        if len({(part.step, part.unit) for part in parts}) > 1:
            raise HeliocastError(
                "its sites have different steps or units. Train with one data.step, or report on "
                "each apart."
            )
        keys = np.concatenate([self._keys(part.sites, part.columns) for part in parts])
        # Where test periods overlap, the first run's row is kept, which is the latest fit's.
        sorted_keys, order = np.unique(keys, return_index=True)
        notes = parts[0].notes
        if len(sorted_keys) < len(keys):
            if contender.period_count == 1:
                raise HeliocastError(
                    "it has several forecasts for one site, interval and lead. "
                    "Tell them apart with a run or site column."
                )
            notes = [*notes, "has test periods that overlap, where the latest one's rows count"]

        tables = [part.columns for part in parts if len(part.columns["end"])]
        if not tables and self.gate is not None:
            raise HeliocastError("it has no forecast of the next day that is issued by score.gate.")
        if not tables:
            raise HeliocastError("it has no daylight to score.")
        if any("nwp" in table for table in tables):  # some sites may have no weather forecast
            tables = [{"nwp": np.full(len(table["end"]), np.nan)} | table for table in tables]
        columns = {"key": sorted_keys}
        for name in set.intersection(*map(set, tables)) - {"site", "lead", "end"}:
            columns[name] = np.concatenate([table[name] for table in tables])[order]
        return KeyedRows(columns, parts[0].step, parts[0].unit, notes)

    def describe(self, keys: np.ndarray, step: pd.Timedelta | None) -> str:
        """The sites, step, leads and dates of some rows, for a message."""
        leads = [lead for _, lead in self._series_in(keys)]
        first = pd.Timestamp(_end_of(keys).min(), unit="s")
        last = pd.Timestamp(_end_of(keys).max(), unit="s")
        facts = [f"site {listed(self.sites_of(keys))}"]
        if step:
            facts.append(f"step {format_duration(step)}")
        facts.append(f"{lead_span(min(leads), max(leads))} ahead")
        facts.append(f"{first:%Y-%m-%d} to {last:%Y-%m-%d}")
        return ", ".join(facts)

    def sites_of(self, keys: np.ndarray) -> list[str]:
        """The sorted names of the sites of some rows."""
        return sorted({site for site, _ in self._series_in(keys)})

    def timezone_of(self, site: str) -> str:
        """The zone of a site's local days."""
        return self.timezones.get(site or self._only_site()) or self.default_timezone

    def _series_in(self, keys: np.ndarray) -> list[tuple[str, float]]:
        all_series = list(self.series)
        return [all_series[number] for number in pd.unique(_series_of(keys))]

    def _compared(self, rows: ScorableRows) -> ScorableRows:
        """All of a run's rows, or with a gate those that could have been bid."""
        if self.gate is None:
            return rows
        timezones = [self.timezone_of(site) for site in rows.sites]
        return replace(rows, columns=at_gate(rows.columns, timezones, self.gate))

    def _keys(self, sites: list[str], columns: Columns) -> np.ndarray:
        lead_codes, leads = pd.factorize(columns["lead"])
        numbers = np.empty((len(sites), len(leads)), dtype=np.int64)
        for site_code, name in enumerate(sites):
            site = name or self._only_site()
            for lead_code, lead in enumerate(leads):
                series = (site, round(float(lead), 4))
                numbers[site_code, lead_code] = self.series.setdefault(series, len(self.series))
        return (numbers[columns["site"], lead_codes] << TIME_BITS) + TIME_OFFSET + columns["end"]

    def _only_site(self) -> str:
        """The site that a table without a site column must mean."""
        named = [site for site in self.timezones if site] or [DEFAULT_NAMES["site"]]
        if len(named) > 1:
            raise HeliocastError(
                f"it needs a site column, naming one of {listed(named)}. "
                "If it is the plants' total, give portfolio=true."
            )
        return named[0]


def _series_of(keys: np.ndarray) -> np.ndarray:
    return keys >> TIME_BITS


def _end_of(keys: np.ndarray) -> np.ndarray:
    """In seconds since 1970."""
    return (keys & TIME_MASK) - TIME_OFFSET


def locate(wanted: np.ndarray, sorted_keys: np.ndarray) -> np.ndarray:
    """The position of each wanted key among the sorted ones, or -1 where it is absent."""
    positions = np.minimum(np.searchsorted(sorted_keys, wanted), len(sorted_keys) - 1)
    return np.where(sorted_keys[positions] == wanted, positions, -1)


def _shortest_gap(ends: np.ndarray) -> pd.Timedelta:
    """The least time between two different ends, given in seconds. Zero if all are equal."""
    gaps = np.diff(np.unique(ends))
    return pd.Timedelta(seconds=int(gaps.min()) if len(gaps) else 0)


@dataclass
class Group:
    """Contenders that can be compared, and the rows that they all have.

    Attributes:
        shared: Those rows, with each of the `SHARED_COLUMNS` that any member has.
        row_counts: How many rows each member has by itself.
        screened: The members that are known to hold no night rows.
        spacings: The least time between the rows of each member that has neither a `start` nor
            observations, either of which would confirm its step.
        reference_from: The member whose `reference` column is the shared one.
        like_reference: The members whose own forecast was the shared `reference` as they joined.
        differing: `reference` or `nwp`, if the members' columns of that name differ.
        disagreeing: The number of rows that were dropped because the observations differ.
        notes: What was assumed in reading the members.
    """

    step: pd.Timedelta | None
    unit: str
    shared: Columns
    members: list[Contender] = field(default_factory=list)
    row_counts: dict[str, int] = field(default_factory=dict)
    screened: list[str] = field(default_factory=list)
    spacings: dict[str, pd.Timedelta] = field(default_factory=dict)
    reference_from: Contender | None = None
    like_reference: set[str] = field(default_factory=set)
    differing: set[str] = field(default_factory=set)
    disagreeing: int = 0
    notes: list[str] = field(default_factory=list)

    def obstacle(self, rows: KeyedRows) -> str | None:
        """Why a contender with these rows cannot join, or None if it can."""
        if self.unit != rows.unit:
            hint = ", as is any table with no unit column" if rows.unit == GHI.unit else ""
            return f"it is in {shown_unit(rows.unit)}{hint}, not in {shown_unit(self.unit)}"
        if self.step and rows.step and self.step != rows.step:
            longer = format_duration(max(self.step, rows.step))
            return f"its step differs, and data.step={longer} in training would give them one"
        positions = locate(self.shared["key"], rows.columns["key"])
        if (positions < 0).all():
            return "it has no site, interval and lead in common with them"
        share = self._disagrees(rows, positions).sum() / (positions >= 0).sum()
        if share > MAX_DISAGREEING:
            return (
                f"its observations differ from theirs on {100 * share:.0f} % of the rows, "
                "which points to other data, units, time zone or interval label"
            )
        return None

    def add(self, contender: Contender, rows: KeyedRows) -> None:
        """Take a contender in, and narrow the shared rows to those that it has."""
        positions = locate(self.shared["key"], rows.columns["key"])
        disagrees = self._disagrees(rows, positions)
        self.disagreeing += int(disagrees.sum())
        keep = (positions >= 0) & ~disagrees
        if not keep.all():
            self.shared = {name: values[keep] for name, values in self.shared.items()}
            positions = positions[keep]

        for name in FACT_COLUMNS:
            if name in rows.columns and name not in self.shared:
                self.shared[name] = rows.columns[name][positions]
        if "reference" in rows.columns:
            reference = rows.columns["reference"][positions]
            if np.isfinite(reference).all() and self._share_if_better("reference", reference):
                self.reference_from = contender
        forecast = rows.columns["forecast"][positions]
        if "reference" in self.shared and self.is_same_forecast(forecast, self.shared["reference"]):
            self.like_reference.add(contender.name)
        if "nwp" in rows.columns:
            nwp = rows.columns["nwp"][positions]
            if np.isfinite(nwp).any():
                self._share_if_better("nwp", nwp)

        self.step = self.step or rows.step
        self.members.append(contender)
        self.row_counts[contender.name] = len(rows.columns["key"])
        if "screened" in rows.columns:
            self.screened.append(contender.name)
        if rows.step is None and "observed" not in rows.columns:
            self.spacings[contender.name] = _shortest_gap(_end_of(rows.columns["key"]))
        self.notes += [f"{contender.name} {note}." for note in rows.notes]

    def is_same_forecast(self, forecast: np.ndarray, other: np.ndarray) -> bool:
        """Whether two forecasts of the shared rows differ only by rounding."""
        rounding = SAME_FORECAST * self.shared.get("peak", GHI.peak)
        return np.allclose(forecast, other, atol=rounding, equal_nan=True)

    def _disagrees(self, rows: KeyedRows, positions: np.ndarray) -> np.ndarray:
        """Which shared rows have another observation in `rows`, where they are at `positions`."""
        if "observed" not in self.shared or "observed" not in rows.columns:
            return np.zeros(len(positions), dtype=bool)
        gap = np.abs(self.shared["observed"] - rows.columns["observed"][positions])
        return (positions >= 0) & (gap > SAME_MEASUREMENT * self.shared.get("peak", GHI.peak))

    def _share_if_better(self, name: str, forecast: np.ndarray) -> bool:
        """Make this the shared `reference` or `nwp` if it is the first or the best so far."""
        if name in self.shared:
            current = self.shared[name]
            if self.is_same_forecast(current, forecast):
                return False
            self.differing.add(name)
            observed = self.shared.get("observed", current)
            gain = np.nansum((current - observed) ** 2 - (forecast - observed) ** 2)
            if gain <= 0:
                return False
        self.shared[name] = forecast
        return True


def match(contenders: Sequence[Contender], row_keys: RowKeys, left_out: list[LeftOut]) -> Group:
    """The largest group of comparable contenders. The others are added to `left_out`."""
    groups: list[Group] = []
    for contender in contenders:
        try:
            rows = row_keys.load(contender)
        except HeliocastError as error:
            left_out.append(LeftOut(contender.name, contender.path, one_line(error)))
            continue
        group = next((group for group in groups if not group.obstacle(rows)), None)
        if group is None:
            group = Group(rows.step, rows.unit, {"key": rows.columns["key"]})
            groups.append(group)
        group.add(contender, rows)
    if not groups:
        raise HeliocastError(f"There is nothing to score in runs=.{_reason_lines(left_out)}")

    largest = max(groups, key=lambda group: len(group.members))
    outsiders = [member for group in groups if group is not largest for member in group.members]
    not_comparable = [_why_not_comparable(each, largest, row_keys) for each in outsiders]
    if not_comparable and len(largest.members) == 1:
        extent = row_keys.describe(largest.shared["key"], largest.step)
        raise HeliocastError(
            f"These runs are not comparable with {largest.members[0].name} ({extent})."
            f"{_reason_lines(not_comparable)}\n"
            "Give runs= runs on the same data, with the same unit, data.step, issue_at and "
            "split.test_start. score.gate=11:00 compares forecasts of the next day that are issued "
            "at different times, and portfolio=true compares a fleet's totals."
        )
    if "observed" not in largest.shared:
        raise HeliocastError(
            "No table in runs= that can be scored has observations. Add the column observed, or a "
            f"run on that data.{_reason_lines(left_out)}"
        )
    left_out += not_comparable
    return largest


def _why_not_comparable(contender: Contender, group: Group, row_keys: RowKeys) -> LeftOut:
    rows = row_keys.load(contender)
    cause = group.obstacle(rows) or "its rows differ"
    their_sites = row_keys.sites_of(group.shared["key"])
    own_sites = row_keys.sites_of(rows.columns["key"])
    is_alike = rows.unit == group.unit and rows.step == group.step
    if is_alike and set(their_sites).isdisjoint(own_sites):
        cause = f"it has no site in common with them, and would need {listed(their_sites)}"
    extent = row_keys.describe(rows.columns["key"], rows.step)
    notes = "".join(f"; it {note}" for note in rows.notes)
    return LeftOut(contender.name, contender.path, f"not comparable, as {cause} ({extent}){notes}")


def _reason_lines(left_out: Sequence[LeftOut]) -> str:
    return "".join(f"\n  {item.run}: {item.reason}" for item in left_out[:MAX_LISTED])


class CommonRows:
    """The rows on which a group is scored. Each array has one value a row.

    Attributes:
        shared: The group's `SHARED_COLUMNS`.
        observed, peak: In `unit`.
        references: The forecast that skill is measured against, once for each of its seeds.
        sites, leads, dates: The sites' names, the leads in minutes and the local dates, in order.
        site, lead, day: Each row's position in those three.
        timezones: The zone of each of `sites`.
        end: The end of the row's interval, in seconds since 1970.
        middle: The middle of that interval, on the site's local clock.
    """

    def __init__(self, group: Group, row_keys: RowKeys) -> None:
        self._row_keys = row_keys
        self.shared = group.shared
        self.unit = group.unit
        self.observed = group.shared["observed"]
        self.peak = group.shared.get("peak", np.broadcast_to(GHI.peak, self.observed.shape))
        self.references: list[np.ndarray] = []

        series_of_row, numbers = pd.factorize(_series_of(group.shared["key"]))
        series = pd.DataFrame(list(row_keys.series), columns=["site", "lead"]).iloc[numbers]
        site_of_series, sites = pd.factorize(series["site"], sort=True)
        lead_of_series, leads = pd.factorize(series["lead"], sort=True)
        self.sites = list(sites)
        self.site = site_of_series[series_of_row]
        self.leads = [plain_lead(lead) for lead in leads]
        self.lead = lead_of_series[series_of_row]
        self.timezones = [row_keys.timezone_of(site) for site in sites]

        self.end = _end_of(group.shared["key"])
        self.step = group.step or self._apparent_step()
        self.step_seconds = round(self.step.total_seconds())
        self.is_daily = self.step >= DAY
        self.middle = self._local_times(self.end - self.step_seconds // 2)
        self.day, dates = pd.factorize(self.middle.astype("datetime64[D]").astype(int), sort=True)
        self.dates = dates.astype("datetime64[D]")

    def __len__(self) -> int:
        return len(self.end)

    @property
    def several_plants(self) -> bool:
        """Whether errors in kW would mix plants, and so be mostly those of the largest."""
        return self.unit != GHI.unit and len(self.sites) > 1

    @property
    def lead_labels(self) -> list[int | float | str]:
        """The leads, and then `all`: the order of every array of scores by lead."""
        return [*self.leads, ALL]

    @property
    def lead_seconds(self) -> np.ndarray:
        return np.rint(60 * np.array(self.leads)).astype(np.int64)[self.lead]

    @property
    def chosen_leads(self) -> list[int]:
        """The positions of three leads to show: the first, an hour or the middle one, the last."""
        last = len(self.leads) - 1
        between = self.leads.index(60) if 60 in self.leads[1:-1] else last // 2
        return sorted({0, between, last})

    def at_site(self, times: np.ndarray) -> np.ndarray:
        """Combine each row's site with its integer in `times`, into one number for the pair."""
        return times * len(self.sites) + self.site

    @cached_property
    def interval(self) -> np.ndarray:
        """A number for each row's site and interval, whatever its lead."""
        return self.at_site(self.end)

    @cached_property
    def once_a_day(self) -> bool:
        """Whether each forecast is a whole day's profile, issued at one time of day."""
        if self.is_daily or len(self.leads) == 1:
            return False
        issues = pd.unique(self.at_site(self.end - self.lead_seconds))
        site_days = pd.unique(self.at_site(self.day))
        return len(issues) < 1.5 * len(site_days)  # nearer to one issue a day than to two

    def days_ahead(self) -> np.ndarray:
        """For each row, the local days from its issue time: 0 for the same day."""
        issue_dates = self._local_times(self.end - self.lead_seconds).astype("datetime64[D]")
        return (self.dates[self.day] - issue_dates).astype(int)

    def last_issued(self, among: np.ndarray) -> np.ndarray:
        """Narrow a mask of rows to the one with the shortest lead for each site and interval."""
        rows = np.flatnonzero(among)
        by_lead = rows[np.argsort(self.lead[rows], kind="stable")]
        _, first = np.unique(self.interval[by_lead], return_index=True)
        mask = np.zeros(len(self), dtype=bool)
        mask[by_lead[first]] = True
        return mask

    def forecasts(self, contender: Contender) -> Columns:
        """Read a contender's `forecast`, quantiles and `fallback` on these rows."""
        columns = self._row_keys.load(contender).columns
        positions = locate(self.shared["key"], columns["key"])
        return {name: columns[name][positions] for name in columns if name not in SHARED_COLUMNS}

    def sums(self, forecasts: Columns, add_up: AddUp) -> Columns:
        """The count `n` and each of the forecasts' `row_terms`, added up."""
        facts = {
            name: self.shared[name] for name in ("observed", "nwp", "peak") if name in self.shared
        }
        terms = row_terms(facts | forecasts, self.shared.get("hours"))
        return {"n": add_up(None)} | {name: add_up(term) for name, term in terms}

    def reference_sums(self, add_up: AddUp) -> np.ndarray:
        """The reference's squared errors as shares of the peak, with a first axis of seeds."""
        forecasts = self.references or [np.full(len(self), np.nan)]
        return np.array([add_up(((each - self.observed) / self.peak) ** 2) for each in forecasts])

    def add_up_by_day(self, values: np.ndarray | None) -> np.ndarray:
        """Sums of shape (days, leads + 1). The last column is for all leads."""
        shape = (len(self.dates), len(self.leads))
        sums = np.bincount(self._day_and_lead, values, minlength=shape[0] * shape[1]).reshape(shape)
        return np.column_stack([sums, sums.sum(axis=1)])

    @cached_property
    def _day_and_lead(self) -> np.ndarray:
        return self.day * len(self.leads) + self.lead

    def _local_times(self, seconds: np.ndarray) -> np.ndarray:
        """From one instant a row, in seconds since 1970, to the clock at that row's site."""
        local = np.empty(len(self), dtype="datetime64[s]")
        for site, timezone in enumerate(self.timezones):
            rows = self.site == site
            instants = pd.to_datetime(seconds[rows], unit="s", utc=True)
            local[rows] = to_wall(instants, timezone).to_numpy()
        return local

    def _apparent_step(self) -> pd.Timedelta:
        """The step where no table has a `start`: the spacing of the first site's rows."""
        step = _shortest_gap(self.end[self.site == 0]) or MINUTE
        if step > 0.9 * DAY:  # a local day may have 23 hours
            return step.round("D")
        return step


def scores_with_skill(sums: Columns, reference_sums: np.ndarray) -> Columns:
    """The scores from `CommonRows.sums` and `CommonRows.reference_sums`.

    Skill is against the reference's mean RMSE over its seeds, so that its own skill is zero.
    """
    reference = np.sqrt(reference_sums).mean(axis=0) ** 2
    return scores_from_sums(sums | {"reference_share": reference})
