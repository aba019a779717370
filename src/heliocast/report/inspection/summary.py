"""What was read, assumed, repaired and flagged, as rows of text."""

from dataclasses import dataclass

from heliocast.core.clock import DAY, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.data.checks.flags import FLAGS
from heliocast.data.checks.remarks import REPAIRS
from heliocast.data.daylight import daylight
from heliocast.data.findings import listing, quote
from heliocast.data.measurements import Measurements
from heliocast.evaluate.split import plan_folds

COMFORTABLE_DAYS = 365


@dataclass(frozen=True)
class Summary:
    facts: dict[str, str]
    repairs: dict[str, int]
    flags: dict[str, int]
    notes: list[str]
    warnings: list[str]
    faults: list[str]
    verdict: str

    def __str__(self) -> str:
        counts = {"Repairs": self.repairs, "Flags": self.flags}
        sections = [[f"{name:<9} {fact}" for name, fact in self.facts.items()]]
        for title, table in counts.items():
            rows = [f"{count:>9,} {what}" for what, count in table.items()]
            sections.append([title, *rows] if rows else [f"{title:<9} none"])
        sections += [self.notes, [f"Warning: {w}" for w in self.warnings], [self.verdict]]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)


def summarise(measurements: Measurements, faults: list[str]) -> Summary:
    notes = [note for note in measurements.notes if not note.startswith(REPAIRS)]
    verdict = "Not fit to train on until the settings are mended." if faults else None
    return Summary(
        _facts(measurements),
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
        "Zone": source.timezone or ("local days" if own.step == DAY else "as each stamp says"),
        "Label": str(source.label),
        "GHI": quote(source.ghi),
        "Unit": f"{source.unit}, times {source.scale:g}" if source.scale else str(source.unit),
        "Past": listing(map(quote, source.past or ())),
        "Weather": "" if source.past else listing(map(quote, measurements.weather_columns), 4),
        "Step": step,
        "Span": f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC: "
        f"{(last - first) / DAY:,.1f} days, {len(own.table):,} intervals",
    }
    return {name: fact for name, fact in facts.items() if fact}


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
    days = (test.start - table["start"].iloc[0]) // DAY
    advice = "" if days >= COMFORTABLE_DAYS else " A full year would show a model every season."
    return f"There is enough history to train: {days:,} days before the test period.{advice}"
