"""Sentences on how the data was read, and on what is missing or flagged in it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, format_duration
from heliocast.core.source import Source
from heliocast.data.checks import flags
from heliocast.data.checks.flags import CLOCK, CONFLICT, FLAGS, IMPOSSIBLE, MISSING
from heliocast.data.findings import Findings, dates, listing, periods, quote, runs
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
GAP = "data"
BAD_INPUT = "bad_input"
REPAIRS = "Repairs: "
RARE = 0.001
PAST_COVERAGE = 0.9


@dataclass(frozen=True)
class Calendar:
    """The rows of a series: `edges` in local time, and the mean cosine of the zenith in each."""

    edges: pd.DatetimeIndex
    height: np.ndarray

    def faults(self, kind: str, spans: np.ndarray, sentence: str) -> list[Fault]:
        edges = self.edges.tz_convert("UTC")
        return [Fault(kind, edges[first], edges[stop], sentence) for first, stop in spans]

    def when(self, spans: np.ndarray) -> str:
        """A span is dated by its daylight, so that the dusk before a fault adds no day."""
        dated = spans.copy()
        for span in dated:
            height = self.height[span[0] : span[1]]
            span[:] = span[0] + np.flatnonzero(height >= 0.3 * height.max())[[0, -1]] + [0, 1]
        return periods(dated, self.edges)


def note_reading(
    given: Source, read: Source, layout: Layout, own: pd.Timedelta, findings: Findings
) -> None:
    stated = layout.stated

    def origin(key: str) -> str:
        return "" if getattr(given, key) or stated[key] else f" (assumed; data.{key} changes it)"

    name, column = ("Power", read.power) if read.power else ("GHI", read.ghi)
    findings.note(f"{name} is the column {quote(column)}, in {read.unit}{origin('unit')}.")
    label = (
        f"Timestamps name the {read.label} of {format_duration(own)} intervals{origin('label')}. "
    )
    days = f"Local days are in {read.local_timezone}."
    findings.note(days if layout.sampling == "irregular" else label + days)
    if stated["timezone"] and not given.timezone:
        findings.note(f"The timestamps are in {read.timezone}, as the file or its format says.")
    if read.date_order and not given.date_order:
        findings.note(f"Dates are in the order {read.date_order}.")


def note_repairs(findings: Findings) -> None:
    if findings.repairs:
        counts = (f"{repair} ({count:,})" for repair, count in findings.repairs.items())
        findings.note(f"{REPAIRS}{listing(counts, separator='; ')}.")


def remark_on_flags(
    flag: np.ndarray, calendar: Calendar, shifts: str | None, findings: Findings
) -> list[Fault]:
    """Warn of each kind of flag, and give the sensor's faults. `shifts` describes the clock's."""
    faults, counts = [], np.bincount(flag, minlength=len(FLAGS))
    for code, (meaning, cause) in FLAG_MEANINGS.items():
        if not counts[code]:
            continue
        # Missing rows and nights do not end a period.
        passed = (flag == MISSING) | (calendar.height == 0)
        rows = np.flatnonzero((flag == code) | ~passed)
        spans = rows[runs(flag[rows] == code) - [0, 1]] + [0, 1]
        when = calendar.when(spans) if cause else periods(spans, calendar.edges)
        flagged = f"Flagged {FLAGS[code]}, and not scored: {counts[code]:,} rows"
        sentence = f"{flagged} {meaning}, {when}. {cause}".rstrip()
        if code == CLOCK and shifts:
            sentence = f"{shifts} {flagged}."
        rare = code == IMPOSSIBLE and counts[code] < RARE * len(flag)
        (findings.note if rare else findings.warn)(sentence)
        if cause:
            faults += calendar.faults(FLAGS[code], spans, sentence)
    if shifts and not counts[CLOCK]:
        findings.warn(shifts)
    lit = np.flatnonzero(calendar.height > 0)
    gaps = runs(flag[lit] == MISSING)
    starts = calendar.edges
    long = gaps[starts[lit[gaps[:, 1] - 1]] - starts[lit[gaps[:, 0]]] >= DAY]
    if len(long):
        findings.warn(sentence := f"There is no data {periods(long, starts[lit])}.")
        faults += calendar.faults(GAP, lit[long - [0, 1]] + [0, 1], sentence)
    return faults


def remark_on_input(
    name: str, values: np.ndarray, dropped: np.ndarray, calendar: Calendar, findings: Findings
) -> list[Fault]:
    """Warn of the `dropped` values of a `data.past` column."""
    spans = runs(dropped)
    sentence = (
        f"The column {name} holds {dropped.sum():,} values that no sensor measured, such as "
        f"{values[dropped][0]:g}, {periods(spans, calendar.edges)}. They are read as gaps."
    )
    findings.warn(sentence)
    return calendar.faults(BAD_INPUT, spans, sentence)


def remark_on_coverage(
    columns: pd.DataFrame, measured: np.ndarray, starts: pd.DatetimeIndex, findings: Findings
) -> None:
    """Of the further columns, over the rows where the target is `measured`."""
    for name, values in {str(n).partition("=")[0]: v for n, v in columns.items()}.items():
        covered = np.flatnonzero(values.notna().to_numpy() & measured)
        if len(covered) < PAST_COVERAGE * measured.sum():
            when = f", {dates(starts[covered[0]], starts[covered[-1]])}" if len(covered) else ""
            findings.warn(
                f"The column {name} covers only {100 * len(covered) / measured.sum():.0f} % of the "
                f"measurements{when}. It stays missing elsewhere."
            )
