"""What was read, assumed, repaired and flagged, as rows of text."""

from dataclasses import dataclass

import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.data.checks.flags import FLAGS
from heliocast.data.checks.messages import REPAIRS
from heliocast.data.daylight import daylight
from heliocast.data.findings import dates, listing, quote
from heliocast.data.site_data import Measurements
from heliocast.evaluate.split import plan_folds

COMFORTABLE_DAYS = 365
MIN_DAYS = 7
MAX_RUNS_A_DAY = 8


@dataclass(frozen=True)
class Summary:
    facts: dict[str, str]
    weather_runs: dict[str, str]
    repairs: dict[str, int]
    flags: dict[str, int]
    notes: list[str]
    warnings: list[str]
    faults: list[str]
    verdict: str

    def __str__(self) -> str:
        counts = {"Repairs": self.repairs, "Flags": self.flags}
        sections = [[f"{name:<9} {fact}" for name, fact in self.facts.items()]]
        if self.weather_runs:
            rows = [f"{name:<9} {fact}" for name, fact in self.weather_runs.items()]
            sections.append(["Weather forecasts", *rows])
        for title, table in counts.items():
            rows = [f"{count:>9,} {what}" for what, count in table.items()]
            sections.append([title, *rows] if rows else [f"{title:<9} none"])
        sections += [self.notes, [f"Warning: {w}" for w in self.warnings], [self.verdict]]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def summarise(measurements: Measurements, faults: list[str]) -> Summary:
    notes = [note for note in measurements.notes if not note.startswith(REPAIRS)]
    verdict = "Not fit to train on until the settings are fixed." if faults else None
    return Summary(
        _facts(measurements),
        _weather_runs(measurements),
        measurements.repairs,
        _flag_counts(measurements.finer or measurements),
        notes,
        measurements.warnings,
        faults,
        verdict or _training_verdict(measurements),
    )


def _facts(measurements: Measurements) -> dict[str, str]:
    site, source, own = measurements.site, measurements.source, measurements.finer or measurements
    first, last = own.table["start"].iloc[0], own.table["end"].iloc[-1]
    step = format_duration(own.step)
    if measurements.finer:
        step += f", averaged to {format_duration(measurements.step)} for training"
    facts = {
        "Site": f"{site.name}: latitude {site.latitude:g}, longitude {site.longitude:g}, "
        f"altitude {site.altitude:g} m",
        "File": f"{source.path} (format: {measurements.layout.format})",
        "Time": listing(map(quote, source.time or ())),
        "Zone": source.timezone or ("local days" if own.step == DAY else "as each timestamp says"),
        "Label": str(source.label),
        "Power" if source.power else "GHI": quote(source.power or source.ghi),
        "Unit": f"{source.unit}, times {source.scale:g}" if source.scale else str(source.unit),
        "Peak": f"{measurements.target.peak:,.5g} kW" if source.power else "",
        "Past": listing(map(quote, source.past or ())),
        "Weather": "" if source.past else listing(map(quote, measurements.weather_columns), 4),
        "Step": step,
        "Span": f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC: "
        f"{(last - first) / DAY:,.1f} days, {len(own.table):,} intervals",
    }
    return {name: fact for name, fact in facts.items() if fact}


def _weather_runs(measurements: Measurements) -> dict[str, str]:
    runs = measurements.nwp
    if runs is None or runs.empty:
        return {}
    issued, table = runs["issue_time"].drop_duplicates(), measurements.table
    clock_times = sorted(set((issued - issued.dt.normalize()).drop_duplicates() // MINUTE))
    daily = listing((f"{time // 60:02d}:{time % 60:02d}" for time in clock_times), MAX_RUNS_A_DAY)
    measured = table.loc[table["observed"].notna(), "end"]
    covered = measured.isin(runs["end"]).sum() / max(len(measured), 1)
    return {
        "Runs": f"{len(issued):,}, issued {dates(issued.min(), issued.max())}, at {daily} UTC",
        "Available": f"{_hours(runs['available_time'] - runs['issue_time'])} after issue",
        "Leads": _hours(runs["end"] - runs["issue_time"]),
        "Coverage": f"{100 * covered:.0f} % of the measured intervals",
    }


def _hours(durations: pd.Series) -> str:
    ends = dict.fromkeys(f"{each / HOUR:.3g}" for each in (durations.min(), durations.max()))
    return f"{' to '.join(ends)} h"


def _flag_counts(own: Measurements) -> dict[str, int]:
    flag = own.table["flag"]
    dark = daylight(own.site, own.grid.edges(0, len(flag))).dark
    counts = {name: int((flag == name).sum()) for name in FLAGS[1:]}
    at_night = int((flag[dark] == "missing").sum())
    counts["missing"] -= at_night
    counts["missing at night, which does no harm"] = at_night
    return {name: count for name, count in counts.items() if count}


def _training_verdict(measurements: Measurements) -> str:
    """Training's own rules decide, with its default split."""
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
    earlier = table[table["start"] < test.start]
    lit = earlier.loc[earlier["observed"] > 0, "start"]
    days = lit.dt.tz_convert(measurements.site.local_timezone).dt.date.nunique()
    span = (test.start - table["start"].iloc[0]) // DAY
    history = f"{days:,} days with data{f', of {span:,},' if days < span else ''}"
    if days < min(MIN_DAYS, span) or 2 * days < min(span, COMFORTABLE_DAYS // 4):
        return (
            f"Training would run, but on little: only {history} before the test period. "
            "model=pretrained needs no training, and may do better."
        )
    advice = "" if days >= COMFORTABLE_DAYS else " A full year would show a model every season."
    return f"There is enough history to train: {history} before the test period.{advice}"
