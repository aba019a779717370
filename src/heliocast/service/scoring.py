"""Scoring archived forecasts against what was measured later, by the rules of the backtest.

- `check_skill` says whether live skill has fallen below the model's own backtest.
- `review` scores one site's last weeks, for the status page and the scores route.
- `live_tables` gives a whole archive to `heliocast report`.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.sun import sun_table
from heliocast.core.target import shown_unit
from heliocast.data.findings import listing
from heliocast.data.reader import Reader, named_sites
from heliocast.data.site_data import FLAG_MEMORY, NO_FILE, SiteData, Station, Window
from heliocast.evaluate.formulas import row_terms, scores_from_sums
from heliocast.evaluate.metrics import ALL, MAX_ZENITH, score_table, scored_rows
from heliocast.evaluate.significance import DayBootstrap
from heliocast.features.task import Task
from heliocast.forecast.engine import Provenance
from heliocast.forecast.outlook import range_columns
from heliocast.forecast.result import Forecast, Setup
from heliocast.forecast.totals import MAX_UNMEASURED
from heliocast.report.comparison.contenders import GivenTable
from heliocast.service.archive import Archive

MIN_SKILL_DAYS = 10  # with fewer, a fall in skill cannot be told from chance
MAX_REVIEW_DAYS = 28
MIN_REVIEW_DAYS = 2
MAX_REVIEW_ROWS = 600_000  # a long horizon at a fine step is reviewed over fewer days, to fit this
MAX_CAUSES_SHOWN = 5
# Two runs count as running side by side, not in turn, if over this share of their issues coincide.
SIDE_BY_SIDE_SHARE = 0.25

# Forecasts compare only if they have the same step and unit.
StepAndUnit = tuple[str, str]


def read_measured(
    station: Station,
    keys: Mapping[str, Any],
    until: pd.Timestamp | None = None,
    length: pd.Timedelta | None = None,
) -> SiteData:
    """The site's measurements: all, or at least `length` of them up to `until`."""
    keep = None if length is None else length + FLAG_MEMORY
    window = Window(live=True, until=until, keep=keep)
    return Reader.for_station(station, keys).read(window, weather=False)


def read_target(
    archive: Archive,
    setup: Setup,
    keys: Mapping[str, Any],
    until: pd.Timestamp | None = None,
    length: pd.Timedelta | None = None,
) -> SiteData:
    """As `read_measured`. For a portfolio's total, it is the sum of its plants' measurements."""
    if not setup.plants:
        return read_measured(setup.station, keys, until, length)
    plants = []
    for name in setup.plants:
        if not (setups := list(archive.setups(name).values())):
            raise HeliocastError(f"Its plant {name} has no forecast in the archive.")
        plants.append(read_measured(setups[-1].station, keys, until, length))
    observed = [plant.table.set_index("end")["observed"] for plant in plants]
    total = pd.concat(observed, axis=1, sort=True).sum(axis=1, skipna=False)
    table = plants[0].table[["start", "end"]]
    table = table.assign(observed=table["end"].map(total))
    return replace(plants[0], site=setup.station.site, target=setup.station.target, table=table)


def with_observed(
    forecasts: pd.DataFrame, measured: SiteData, setup: Setup, max_zenith: float = MAX_ZENITH
) -> pd.DataFrame:
    """One site's forecasts with `observed` and `scored` filled in, as a backtest has them."""
    observed = measured.table.set_index("end")["observed"].reindex(forecasts["end"]).to_numpy()
    if setup.plants:  # an earlier total may have had other plants
        observed = np.where(forecasts["plants"] == len(setup.plants), observed, np.nan)
    sun_is_high = setup.task.daily | (forecasts["zenith"].to_numpy() < max_zenith)
    return forecasts.assign(observed=observed, scored=np.isfinite(observed) & sun_is_high)


@dataclass(frozen=True)
class SkillCheck:
    """Live skill beside the backtest's, as fractions.

    Attributes:
        live: The skill of the archived forecasts.
        days: The days that were scored.
        backtest: The models' skill on their validation periods, if they recorded one.
        margin: How far below that live skill can be by chance, at 95 %. None for too few days.
    """

    live: float
    days: int
    backtest: float | None = None
    margin: float | None = None

    @property
    def drop(self) -> float:
        """How far live skill lies below the backtest's."""
        return 0.0 if self.backtest is None else self.backtest - self.live

    @property
    def fallen(self) -> bool | None:
        """Whether chance cannot explain the drop. None if that cannot be told."""
        if self.backtest is None or self.margin is None:
            return None
        return self.drop > self.margin

    def __str__(self) -> str:
        days = "1 day" if self.days == 1 else f"{self.days} days"
        live = f"Live skill is {self.live:.1%} over {days}"
        if self.backtest is None:
            return f"{live}. The model has no backtest score to compare it with."
        both = f"{live}, against {self.backtest:.1%} on the backtest's validation period"
        if self.margin is None:
            return f"{both}. It takes {MIN_SKILL_DAYS} days to tell a fall from chance."
        chance = f"chance explains up to {100 * self.margin:.1f} points"
        if self.fallen:
            return (
                f"{both}. It has fallen below the backtest's: {chance}. A change of season can do "
                "that; otherwise check the sensor and the weather forecasts, and retrain."
            )
        if self.live < self.backtest:
            return f"{both}. That is no clear fall: {chance}."
        return f"{both}. It has not fallen."


def check_skill(
    forecasts: pd.DataFrame, models: Sequence[Provenance], timezone: str
) -> SkillCheck | None:
    """Compare live skill with the models' own. None if nothing can be scored.

    Args:
        forecasts: From `with_observed`, with the column `model_id`.
        models: Those that issued them, with their scores on the validation period.
        timezone: That of the local days, which are resampled to judge chance.
    """
    rows = forecasts[scored_rows(forecasts)]
    if rows.empty:
        return None
    daily = _daily_sums(rows, timezone)
    days = len(daily)
    live = float(_skill(daily.sum().to_frame().T)[0])
    if not np.isfinite(live):
        return None

    # Each model's validation counts by the number of live rows that it forecast.
    live_rows = rows["model_id"].value_counts()
    validations = {
        model.id: model.validation
        for model in models
        if live_rows.get(model.id) and model.validation.get("skill") is not None
    }
    if not validations:
        return SkillCheck(live, days)
    validation = pd.DataFrame(validations.values(), dtype=float)
    weights = live_rows[list(validations)]
    backtest = float(np.average(validation["skill"], weights=weights))
    backtest_rows = np.average(validation["n"], weights=weights)
    if days < MIN_SKILL_DAYS:
        return SkillCheck(live, days, backtest)

    bootstrap = DayBootstrap(days)
    resampled = _skill(pd.DataFrame(bootstrap.totals(daily.to_numpy()), columns=daily.columns))
    highest_by_chance = bootstrap.interval(resampled[:, None])[1, 0]
    # The backtest's skill is uncertain too. It is assumed to have the same variance per row.
    margin = max(highest_by_chance - live, 0) * np.sqrt(1 + len(rows) / backtest_rows)
    return SkillCheck(live, days, backtest, float(margin))


def _daily_sums(rows: pd.DataFrame, timezone: str) -> pd.DataFrame:
    """A row for each local day in order, with the sums from which scores follow."""
    starts = pd.DatetimeIndex(rows["start"]).tz_convert(timezone).tz_localize(None)
    day, _ = pd.factorize(starts.normalize(), sort=True)
    names = rows.columns.intersection(["forecast", "observed", "reference", "peak"])
    terms = row_terms({name: rows[name].to_numpy(float) for name in names}, None)
    sums = {name: np.bincount(day, term) for name, term in terms}
    return pd.DataFrame({"n": np.bincount(day), **sums}, dtype=float)


def _skill(sums: pd.DataFrame) -> np.ndarray:
    return scores_from_sums({name: sums[name].to_numpy() for name in sums.columns})["skill"]


@dataclass(frozen=True)
class Review:
    """How one site's forecasts did, of those that were issued from `since` on.

    Attributes:
        measured: `start`, `end` and `observed` of the period's intervals.
        scores: A row for each lead, and a pooled one under `all`. Empty if nothing was scored.
        days: By local date, the `observed` energy and its last `forecast` from the day before,
            whose range is `low` to `high`.
    """

    since: pd.Timestamp
    measured: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    skill: SkillCheck | None = None
    days: pd.DataFrame = field(default_factory=pd.DataFrame)


def review(
    archive: Archive,
    latest: Forecast,
    models: Mapping[str, Setup],
    keys: Mapping[str, Any],
    now: pd.Timestamp,
) -> Review:
    """Score a site's forecasts of the last weeks. It reads the site's measurements.

    Args:
        latest: The site's latest forecast.
        models: By id, those whose forecasts count: the latest one's, and those it took over from.
        keys: The `data.*` keys that name the measurements.
    """
    setup = latest.setup
    site = latest.site.name
    since = latest.issue_time - _review_length(setup.task)
    if setup.station.layout == NO_FILE:
        return Review(since)
    measured = read_target(archive, setup, keys, now, now - since)
    recent = measured.table.loc[measured.table["end"] > since, ["start", "end", "observed"]]
    alike = _by_step_and_unit(models.values())[_step_and_unit(setup)]
    ids = [each.provenance.id for each in alike]
    forecasts = archive.forecasts(site, since, ids)
    if forecasts.empty or recent.empty:
        return Review(since, recent)
    forecasts = with_observed(forecasts, measured, setup)
    if not forecasts["scored"].any():
        return Review(since, recent)
    scores = score_table(forecasts.assign(run=setup.run, model=setup.run))  # as one model
    return Review(
        since=since,
        measured=recent,
        scores=scores[scores["site"] == ALL].drop(columns=["run", "model", "site"]),
        skill=check_skill(forecasts, _validated_models(alike), latest.timezone),
        days=_energy_by_day(archive.totals(site, since, ids), measured, recent),
    )


def _validated_models(setups: Iterable[Setup]) -> list[Provenance]:
    """The models to compare skill with. A total has none: validation scored only its plants."""
    return [setup.provenance for setup in setups if not setup.plants]


def _review_length(task: Task) -> pd.Timedelta:
    issues_per_day = task.steps_in(DAY) if task.issue_at is None else 1
    days_that_fit = MAX_REVIEW_ROWS // (task.leads * issues_per_day)
    return max(MIN_REVIEW_DAYS, min(MAX_REVIEW_DAYS, days_that_fit)) * DAY


def _energy_by_day(totals: pd.DataFrame, measured: SiteData, recent: pd.DataFrame) -> pd.DataFrame:
    """`Review.days`, from the archived totals and the period's measurements."""
    if totals.empty:
        return pd.DataFrame()
    days_ahead = 0 if measured.step >= DAY else 1  # a daily model issues as the day begins
    issued = totals[totals["days_ahead"] == days_ahead].dropna(subset="forecast")
    last = issued.drop_duplicates("day", keep="last").set_index("day").sort_index()
    days = last[["forecast"]].assign(low=np.nan, high=np.nan)
    if ends := range_columns(last):
        days[["low", "high"]] = last[list(ends)]
    return days.assign(observed=_measured_energy(measured, recent)).dropna(subset="observed")


def _measured_energy(measured: SiteData, recent: pd.DataFrame) -> pd.Series:
    """The total of each local day whose daylight was measured, as the backtest's totals have it."""
    padding = DAY // measured.step + 1  # so that a day that is cut short lacks some daylight
    first = measured.grid.floor(recent["end"].iloc[0]) - 1
    last = measured.grid.floor(recent["end"].iloc[-1])
    edges = measured.grid.edges(first - padding, last + padding)
    lengths = edges[1:] - edges[:-1]
    hours = (lengths / HOUR).to_numpy()
    sun = sun_table(measured.site, edges)
    observed = recent.set_index("end")["observed"].reindex(edges[1:]).reset_index(drop=True)
    by_day = observed.clip(lower=0).mask(sun["dark"], 0)
    clear_sky = sun["clear_sky"] * hours
    intervals = pd.DataFrame(
        {
            "energy": by_day * hours * measured.target.energy_factor,
            "clear_sky": clear_sky,
            "unmeasured": clear_sky.where(observed.isna(), 0),
        }
    )
    middles = (edges[:-1] + lengths / 2).tz_convert(measured.site.local_timezone)
    days = intervals.groupby(middles.strftime("%Y-%m-%d").to_numpy()).sum()
    return days["energy"][days["unmeasured"] < MAX_UNMEASURED * days["clear_sky"]]


def live_tables(
    archive: Archive,
    keys: Mapping[str, Any],
    max_zenith: float = MAX_ZENITH,
    portfolio: bool = False,
) -> list[GivenTable]:
    """The archive's forecasts with what has been measured since, and a note on their skill.

    Models that took over from each other are one entry. Runs that issued side by side are several.

    Args:
        keys: `data.*` keys without their prefix, which name the measurements.
        portfolio: Give the archived totals, in place of the sites.
    """
    tables: dict[StepAndUnit, list[pd.DataFrame]] = defaultdict(list)
    setups: dict[StepAndUnit, list[Setup]] = defaultdict(list)
    left_out = {}
    for site in _sites_to_score(archive, keys, portfolio):
        forecasts = archive.forecasts(site)
        for kind, alike in _by_step_and_unit(archive.setups(site).values()).items():
            try:
                tables[kind].append(_measured_rows(archive, forecasts, alike, keys, max_zenith))
                setups[kind] += alike
            except HeliocastError as error:
                left_out[site] = str(error)
    if not setups:
        causes = [f"{site}: {cause}" for site, cause in left_out.items()]
        lines = [f"Nothing in {archive.path} can be scored.", *causes[:MAX_CAUSES_SHOWN]]
        raise HeliocastError("\n".join(lines))

    given = []
    notes = [f"{site} is left out. {cause}" for site, cause in left_out.items()]
    for (step, unit), alike in setups.items():
        suffix = f" at {step} in {shown_unit(unit)}" if len(setups) > 1 else ""
        zones = {each.station.site.name: each.station.site.local_timezone for each in alike}
        models = _validated_models(alike)
        entries = _report_entries(pd.concat(tables[step, unit], ignore_index=True))
        for run, table in entries.items():
            name = f"{run}{suffix} (live)"
            if check := check_skill(table, models, next(iter(zones.values()))):
                notes.insert(0, f"{name}: {check}")
            table = table.drop(columns=["run", "model"])
            given.append(GivenTable(name, table, archive.path, zones, notes))
            notes = []  # the sites that are left out are named once
    return given


def _by_step_and_unit(setups: Iterable[Setup]) -> dict[StepAndUnit, list[Setup]]:
    groups = defaultdict(list)
    for setup in setups:
        groups[_step_and_unit(setup)].append(setup)
    return groups


def _step_and_unit(setup: Setup) -> StepAndUnit:
    return format_duration(setup.task.step), setup.station.target.unit


def _measured_rows(
    archive: Archive,
    forecasts: pd.DataFrame,
    setups: Sequence[Setup],
    keys: Mapping[str, Any],
    max_zenith: float,
) -> pd.DataFrame:
    """Of one site's forecasts, these models' rows that have since been measured."""
    newest = setups[-1]
    measured = read_target(archive, newest, keys)
    by_these_models = forecasts["model_id"].isin([each.provenance.id for each in setups])
    rows = with_observed(forecasts[by_these_models], measured, newest, max_zenith)
    if not rows["scored"].any():
        raise HeliocastError("None of its daylight forecasts has been measured yet.")
    return rows[rows["observed"].notna()]


def _sites_to_score(archive: Archive, keys: Mapping[str, Any], portfolio: bool) -> list[str]:
    """Those that `data.site` names, or else all of the archive's sites, or all of its totals."""
    archived = [
        name
        for name in archive.sites()
        if any(setup.plants for setup in archive.setups(name).values()) == portfolio
    ]
    if portfolio and not archived:
        raise HeliocastError(f"{archive.path} holds no portfolio's total. Leave portfolio out.")
    named = named_sites(keys)
    for name in named:
        if name not in archived:
            advice = did_you_mean(name, archived)
            raise HeliocastError(f"{archive.path} has no forecast for data.site={name}. {advice}")
    if len(named or archived) > 1 and not keys.get("sites"):
        raise HeliocastError(
            f"{archive.path} holds forecasts for {listing(archived)}. Name their measurements "
            "with data.sites, or choose one with data.site and give its data.path."
        )
    return named or archived


def _report_entries(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By name: a table for each run if they issued side by side, or else one for all."""
    runs = table["run"].astype(str)
    issues = table[["site", "issue_time"]].assign(run=runs).drop_duplicates()
    if issues.duplicated(["site", "issue_time"]).mean() > SIDE_BY_SIDE_SHARE:
        return {str(run): rows for run, rows in table.groupby(runs, sort=False)}
    # On the day of a change, both the old run and the new may have issued for a time.
    first_run = runs.groupby([table["site"], table["issue_time"]]).transform("first")
    return {" then ".join(runs.unique()): table[runs == first_run]}
