"""Notes and warnings for the user: how the data was read, and what is missing or flagged in it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, format_duration
from heliocast.data.checks import battery, flags
from heliocast.data.checks.flags import CLOCK, CONFLICT, FLAGS, IMPOSSIBLE, MISSING
from heliocast.data.findings import Findings, dates, listing, periods, quote, runs
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import Fault, Layout

# What the flagged rows are like, and the likely cause.
FLAG_MEANINGS = {
    flags.STUCK: ("with one unchanging value", "The sensor or its logger seems stuck."),
    flags.INTERPOLATED: ("on a straight line", "A gap seems to have been filled in."),
    flags.DEAD: ("with no sign of the sun", "The sensor seems dead, covered or disconnected."),
    flags.OUTAGE: (
        "with next to no power under the sun",
        "The likely cause is an outage, snow, a dead meter, or a change of its unit or scale.",
    ),
    flags.NOISY: ("whose nights are not at rest", "The sensor or its wiring seems noisy."),
    flags.SCALE: ("far from the usual level", "The unit or the scale seems to have changed."),
    CLOCK: ("whose days lie off the sun's", "The logger's clock or time zone seems wrong."),
    flags.TILT: ("brighter than a clear sky", "The sensor seems tilted, or its scale changed."),
    IMPOSSIBLE: ("beyond the physical limits", ""),
    CONFLICT: ("with different values under one timestamp", ""),
}
# The kinds of `Fault` that are not named after a flag.
GAP = "data"
BAD_INPUT = "bad_input"

REPAIRS = "Repairs: "  # starts the note that lists them
RARE_SHARE = 0.001  # if a smaller share of the rows is impossible, that is a note and no warning
MIN_INPUT_COVERAGE = 0.9  # an input column with less of the measured rows gets a warning
DAYTIME_SHARE = 0.3  # a period is dated by its rows above this share of its highest cos(zenith)


@dataclass(frozen=True)
class Calendar:
    """Turns spans of rows into dates. A span is a first row, and the row after the last.

    Attributes:
        edges: The edges of the rows' intervals, in local time, shape (rows + 1,).
        cos_zenith: The mean in each row, and 0 at night, shape (rows,).
    """

    edges: pd.DatetimeIndex
    cos_zenith: np.ndarray

    def faults(self, kind: str, spans: np.ndarray, sentence: str) -> list[Fault]:
        """One `Fault` for each span."""
        edges = self.edges.tz_convert("UTC")
        return [Fault(kind, edges[first], edges[stop], sentence) for first, stop in spans]

    def daytime_dates(self, spans: np.ndarray) -> str:
        """The spans' dates in words. Only daytime counts, so the dusk before adds no day."""
        trimmed = []
        for first, stop in spans:
            sun = self.cos_zenith[first:stop]
            daytime = first + np.flatnonzero(sun >= DAYTIME_SHARE * sun.max())
            trimmed.append((daytime[0], daytime[-1] + 1))
        return periods(np.array(trimmed), self.edges)


def warn_of_flags(
    flag: np.ndarray, calendar: Calendar, shifts: str | None, findings: Findings
) -> list[Fault]:
    """Warn once of each kind of flag in a series, and of its long gaps.

    Args:
        flag: Each row's position in FLAGS.
        shifts: The sentence of `timing.describe_shifts`, if the clock was off at times.

    Returns:
        The periods in which the sensor failed or gave no data.
    """
    faults = []
    counts = np.bincount(flag, minlength=len(FLAGS))
    for code, (meaning, cause) in FLAG_MEANINGS.items():
        if not counts[code]:
            continue
        if code == IMPOSSIBLE and battery.WARNING in findings.warnings:
            meaning = "that the sun alone cannot explain"
        spans = _flagged_spans(flag, code, calendar)
        flagged = f"Flagged {FLAGS[code]}, and not scored: {counts[code]:,} rows"
        if code == CLOCK and shifts:
            sentence = f"{shifts} {flagged}."
        elif cause:
            sentence = f"{flagged} {meaning}, {calendar.daytime_dates(spans)}. {cause}"
        else:
            sentence = f"{flagged} {meaning}, {periods(spans, calendar.edges)}."

        if code == IMPOSSIBLE and counts[code] < RARE_SHARE * len(flag):
            findings.note(sentence)
        else:
            findings.warn(sentence)
        if cause:
            faults += calendar.faults(FLAGS[code], spans, sentence)
    if shifts and not counts[CLOCK]:
        findings.warn(shifts)
    return faults + _warn_of_gaps(flag, calendar, findings)


def _flagged_spans(flag: np.ndarray, code: int, calendar: Calendar) -> np.ndarray:
    """The periods with this flag. Missing rows and nights do not end a period."""
    skipped = (flag == MISSING) | (calendar.cos_zenith == 0)
    rows = np.flatnonzero((flag == code) | ~skipped)
    return _in_all_rows(runs(flag[rows] == code), rows)


def _warn_of_gaps(flag: np.ndarray, calendar: Calendar, findings: Findings) -> list[Fault]:
    """Warn of the gaps that last a day or more. Many files have no rows at night anyway."""
    daytime = np.flatnonzero(calendar.cos_zenith > 0)
    starts = calendar.edges[daytime]
    gaps = runs(flag[daytime] == MISSING)
    # A gap runs between the daytime rows beside it, so one day's missing daylight counts too.
    row_before = np.maximum(gaps[:, 0] - 1, 0)
    row_after = np.minimum(gaps[:, 1], len(starts) - 1)
    long_gaps = gaps[starts[row_after] - starts[row_before] > DAY]
    if not len(long_gaps):
        return []
    sentence = f"There is no data {periods(long_gaps, starts)}."
    findings.warn(sentence)
    return calendar.faults(GAP, _in_all_rows(long_gaps, daytime), sentence)


def _in_all_rows(spans: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Spans that were counted among the selected `rows`, as spans of the whole series."""
    return np.column_stack([rows[spans[:, 0]], rows[spans[:, 1] - 1] + 1])


def warn_of_input(
    name: str, values: np.ndarray, dropped: np.ndarray, calendar: Calendar, findings: Findings
) -> list[Fault]:
    """Warn of the values of a `data.past` column that the mask `dropped` marks as implausible."""
    spans = runs(dropped)
    sentence = (
        f"The column {name} holds {dropped.sum():,} values that no sensor measured, such as "
        f"{values[dropped][0]:g}, {periods(spans, calendar.edges)}. They are read as gaps."
    )
    findings.warn(sentence)
    return calendar.faults(BAD_INPUT, spans, sentence)


def warn_of_coverage(
    columns: pd.DataFrame, measured: np.ndarray, starts: pd.DatetimeIndex, findings: Findings
) -> None:
    """Warn of each input column that is often missing in rows where the target is `measured`."""
    by_name = {str(name).partition("=")[0]: values for name, values in columns.items()}
    for name, values in by_name.items():
        covered = np.flatnonzero(values.notna().to_numpy() & measured)
        if len(covered) >= MIN_INPUT_COVERAGE * measured.sum():
            continue
        when = ""
        if len(covered):
            when = f", {dates(starts[covered[0]], starts[covered[-1]])}"
        findings.warn(
            f"The column {name} covers only {100 * len(covered) / measured.sum():.0f} % of the "
            f"measurements{when}. It stays missing elsewhere."
        )


def note_reading(
    given: ReadSpec, read: ReadSpec, layout: Layout, own: pd.Timedelta, findings: Findings
) -> None:
    """Note the column, unit, label and zone with which a file was read, and which were assumed.

    Args:
        given: The keys that the user gave.
        read: The same, completed with what was found in the file.
        own: The file's step.
    """

    def if_assumed(key: str) -> str:
        if getattr(given, key) or layout.stated[key]:
            return ""
        return f" (assumed; data.{key} changes it)"

    target = "Power" if read.power else "GHI"
    column = quote(read.power or read.ghi)
    if not layout.meters:  # a sum has a note of its own
        findings.note(f"{target} is the column {column}, in {read.unit}{if_assumed('unit')}.")

    local_days = f"Local days are in {read.local_timezone}."
    if layout.sampling == "irregular":
        findings.note(local_days)
    else:
        label = f"Timestamps name the {read.label} of {format_duration(own)} intervals"
        findings.note(f"{label}{if_assumed('label')}. {local_days}")
    if layout.stated["timezone"] and not given.timezone:
        findings.note(f"The timestamps are in {read.timezone}, as the file or its format says.")
    if read.date_order and not given.date_order:
        findings.note(f"Dates are in the order {read.date_order}.")


def note_repairs(findings: Findings) -> None:
    """Sum up in one note the repairs that were counted while reading."""
    if findings.repairs:
        counts = (f"{repair} ({count:,})" for repair, count in findings.repairs.items())
        findings.note(f"{REPAIRS}{listing(counts, separator='; ')}.")
