"""What `heliocast inspect` prints about a site: what was read, repaired and flagged."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.data.checks.flags import FLAGS
from heliocast.data.checks.messages import REPAIRS
from heliocast.data.daylight import daylight
from heliocast.data.findings import dates, listing, quote
from heliocast.data.site_data import SiteData
from heliocast.evaluate.split import plan_folds
from heliocast.evaluate.summary import aligned

YEAR_DAYS = 365
SEASON_DAYS = YEAR_DAYS // 4
MIN_TRAINING_DAYS = 7
MAX_SITES_IN_FULL = 3  # more are summed up in a table, since their warnings would fill pages
MAX_FLAGS_LISTED = 3  # that table names this many of each site's commonest flags
OVERVIEW_HEADINGS = ["Site", "Step", "From", "To", "Commonest flags", "Good daylight", "Warnings"]
OVERVIEW_TEXT_COLUMNS = 5
MAX_RUN_TIMES_LISTED = 8
MAX_WEATHER_COLUMNS_LISTED = 4


@dataclass(frozen=True)
class Summary:
    """One site's data in words. `str()` gives the text for the terminal.

    Attributes:
        facts: What was read, such as the zone and the step, by heading.
        weather_runs: The same for `data.nwp`. Empty without it.
        repairs, flags: The number of rows of each kind.
        notes: What was assumed.
        warnings: What looks wrong with the sensor or the file.
        wrong_settings: Settings that cannot be right, and that stop training.
        verdict: Whether there is enough to train on.
    """

    facts: dict[str, str]
    weather_runs: dict[str, str]
    repairs: dict[str, int]
    flags: dict[str, int]
    notes: list[str]
    warnings: list[str]
    wrong_settings: list[str]
    verdict: str

    def __str__(self) -> str:
        sections = [_fact_lines(self.facts)]
        if self.weather_runs:
            sections.append(["Weather forecasts", *_fact_lines(self.weather_runs)])
        sections += [
            _count_lines("Repairs", self.repairs),
            _count_lines("Flags", self.flags),
            self.notes,
            [f"Warning: {warning}" for warning in self.warnings],
            [self.verdict],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def _fact_lines(facts: dict[str, str]) -> list[str]:
    return [f"{heading:<9} {fact}" for heading, fact in facts.items()]


def _count_lines(title: str, counts: dict[str, int]) -> list[str]:
    if not counts:
        return [f"{title:<9} none"]
    return [title, *(f"{count:>9,} {kind}" for kind, count in counts.items())]


def summarise(measurements: SiteData, path: str | None, wrong_settings: list[str]) -> Summary:
    """Describe a site's data. `wrong_settings` holds a message for each invalid setting."""
    if wrong_settings:
        verdict = "Not fit to train on until the settings are fixed."
    else:
        verdict = _training_verdict(measurements)
    before_averaging = measurements.finer or measurements
    return Summary(
        facts=_facts(measurements, path),
        weather_runs=_weather_run_facts(measurements),
        repairs=measurements.repairs,
        flags=_flag_counts(before_averaging),
        notes=[note for note in measurements.notes if not note.startswith(REPAIRS)],
        warnings=measurements.warnings,
        wrong_settings=wrong_settings,
        verdict=verdict,
    )


def _facts(measurements: SiteData, path: str | None) -> dict[str, str]:
    site = measurements.site
    source = measurements.source
    as_logged = measurements.finer or measurements
    first = as_logged.table["start"].iloc[0]
    last = as_logged.table["end"].iloc[-1]

    zone = source.timezone
    if not zone:
        zone = "local days" if as_logged.step == DAY else "as each timestamp says"
    unit = str(source.unit)
    if source.scale:
        unit += f", times {source.scale:g}"
    step = format_duration(as_logged.step)
    if measurements.finer:
        step += f", averaged to {format_duration(measurements.step)} for training"

    facts = {
        "Site": f"{site.name}: latitude {site.latitude:g}, longitude {site.longitude:g}, "
        f"altitude {site.altitude:g} m",
        "File": f"{path} (format: {measurements.layout.format})",
        "Time": listing(map(quote, source.time or ())),
        "Zone": zone,
        "Label": str(source.label),
    }
    if source.power:
        facts["Power"] = quote(source.power)
        facts["Unit"] = unit
        facts["Peak"] = f"{measurements.target.peak:,.5g} kW"
    else:
        facts["GHI"] = quote(source.ghi)
        facts["Unit"] = unit
    if source.past:  # the measured weather columns that `data.past` chose as inputs
        facts["Past"] = listing(map(quote, source.past))
    else:
        columns = map(quote, measurements.weather_columns)
        facts["Weather"] = listing(columns, MAX_WEATHER_COLUMNS_LISTED)
    facts["Step"] = step
    facts["Span"] = (
        f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC: "
        f"{(last - first) / DAY:,.1f} days, {len(as_logged.table):,} intervals"
    )
    return {heading: fact for heading, fact in facts.items() if fact}


def _weather_run_facts(measurements: SiteData) -> dict[str, str]:
    """When the weather forecasts of `data.nwp` were issued, and how much they cover."""
    runs = measurements.nwp
    if runs is None or runs.empty:
        return {}
    issued = runs["issue_time"].drop_duplicates()
    minutes_of_day = sorted(set((issued - issued.dt.normalize()) // MINUTE))
    clock_times = [f"{minute // 60:02d}:{minute % 60:02d}" for minute in minutes_of_day]
    table = measurements.table
    measured_ends = table.loc[table["observed"].notna(), "end"]
    covered = measured_ends.isin(runs["end"]).sum() / max(len(measured_ends), 1)
    return {
        "Runs": f"{len(issued):,}, issued {dates(issued.min(), issued.max())}, "
        f"at {listing(clock_times, MAX_RUN_TIMES_LISTED)} UTC",
        "Available": f"{_range_in_hours(runs['available_time'] - runs['issue_time'])} after issue",
        "Leads": _range_in_hours(runs["end"] - runs["issue_time"]),
        "Coverage": f"{100 * covered:.0f} % of the measured intervals",
    }


def _range_in_hours(durations: pd.Series) -> str:
    """As `1 to 48 h`, or `6 h` where all are alike."""
    shortest = f"{durations.min() / HOUR:.3g}"
    longest = f"{durations.max() / HOUR:.3g}"
    if shortest == longest:
        return f"{shortest} h"
    return f"{shortest} to {longest} h"


def _flag_counts(measurements: SiteData) -> dict[str, int]:
    """The number of rows with each flag. Gaps at night are counted apart."""
    flag = measurements.table["flag"]
    dark = daylight(measurements.site, measurements.grid.edges(0, len(flag))).dark
    counts = {name: int((flag == name).sum()) for name in FLAGS if name}
    missing_at_night = int((flag[dark] == "missing").sum())
    counts["missing"] -= missing_at_night
    counts["missing at night, which does no harm"] = missing_at_night
    return {name: count for name, count in counts.items() if count}


def _training_verdict(measurements: SiteData) -> str:
    """Whether there is enough history, judged by training's own default split."""
    table = measurements.table
    try:
        test = plan_folds({}, [measurements])[0].test
    except HeliocastError:
        return (
            "There is not enough history to train. Give a longer file, or forecast with no "
            "training: heliocast predict model=pretrained."
        )
    if table.loc[table["start"] >= test.start, "observed"].isna().all():
        return (
            f"There is enough history, but the default test period ({test}) has no good value. "
            "To train, end it earlier with split.test_end."
        )

    before_test = table[table["start"] < test.start]
    lit_starts = before_test.loc[before_test["observed"] > 0, "start"]
    days_with_data = lit_starts.dt.tz_convert(measurements.site.local_timezone).dt.date.nunique()
    days_spanned = (test.start - table["start"].iloc[0]) // DAY
    history = f"{days_with_data:,} days with data"
    if days_with_data < days_spanned:
        history += f", of {days_spanned:,},"

    too_few = days_with_data < min(MIN_TRAINING_DAYS, days_spanned)
    mostly_gaps = days_with_data < min(days_spanned, SEASON_DAYS) / 2
    if too_few or mostly_gaps:
        return (
            f"Training would run, but on little: only {history} before the test period. "
            "model=pretrained needs no training, and may do better."
        )
    verdict = f"There is enough history to train: {history} before the test period."
    if days_with_data < YEAR_DAYS:
        verdict += " A full year would show a model every season."
    return verdict


def overview_row(measurements: SiteData) -> list[str]:
    """One site's cells under `OVERVIEW_HEADINGS`. Shares are of its intervals in daylight."""
    as_logged = measurements.finer or measurements
    table = as_logged.table
    dark = daylight(as_logged.site, as_logged.grid.edges(0, len(table))).dark
    shares = table["flag"][~dark].astype(str).value_counts(normalize=True)
    flags = shares.drop("", errors="ignore").head(MAX_FLAGS_LISTED)
    return [
        measurements.site.name,
        format_duration(as_logged.step),
        f"{table['start'].iloc[0]:%Y-%m-%d}",
        f"{table['end'].iloc[-1]:%Y-%m-%d}",
        ", ".join(f"{flag} {100 * share:.1f} %" for flag, share in flags.items()),
        f"{100 * shares.get('', 0):.1f} %",
        str(len(measurements.warnings)),
    ]


def overview_text(rows: Sequence[Sequence[str]]) -> str:
    """The table of several sites for the terminal, from each one's `overview_row`."""
    table = aligned([OVERVIEW_HEADINGS, *rows], OVERVIEW_TEXT_COLUMNS)
    return f"{table}\nFor one site's warnings in full: heliocast inspect ... data.site=NAME"
