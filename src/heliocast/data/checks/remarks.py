"""Sentences on how the data was read, and on what is missing or flagged in it."""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, format_duration
from heliocast.core.source import Source
from heliocast.data.checks.flags import CONFLICT, FLAGS, IMPOSSIBLE, MISSING, STUCK
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.layout import Layout
from heliocast.data.periods import dates, periods, runs
from heliocast.data.reading.sources import DEMO_FILE
from heliocast.data.reading.units import POWER

FLAG_MEANINGS = {
    CONFLICT: "with different values under one stamp",
    IMPOSSIBLE: "beyond the physical limits",
    STUCK: "with one unchanging value",
}
REPAIRS = "Repairs: "
RARE = 0.001
PAST_COVERAGE = 0.9


def note_reading(
    given: Source, read: Source, layout: Layout, own: pd.Timedelta, findings: Findings
) -> None:
    stated = layout.stated

    def origin(key: str) -> str:
        return "" if getattr(given, key) or stated[key] else f" (assumed; data.{key} changes it)"

    if (read.path or "").endswith(DEMO_FILE):
        findings.note("The demo data is satellite-derived (NSRDB), for Golden, Colorado.")
    findings.note(f"GHI is the column {quote(read.ghi)}, in {read.unit or POWER}{origin('unit')}.")
    findings.note(
        f"Stamps name the {read.label} of {format_duration(own)} intervals{origin('label')}. "
        f"Local days are in {read.local_timezone}."
    )
    if stated["timezone"] and not given.timezone:
        findings.note(f"The stamps are in {read.timezone}, as the file or its format says.")
    if read.date_order and not given.date_order:
        findings.note(f"Dates are in the order {read.date_order}.")


def note_repairs(findings: Findings) -> None:
    if findings.repairs:
        counts = (f"{repair} ({count:,})" for repair, count in findings.repairs.items())
        findings.note(f"{REPAIRS}{listing(counts, separator='; ')}.")


def remark_on_flags(
    flag: np.ndarray, dark: np.ndarray, starts: pd.DatetimeIndex, findings: Findings
) -> None:
    for code, meaning in FLAG_MEANINGS.items():
        if count := (flag == code).sum():
            # Missing rows and nights do not end a period.
            rows = np.flatnonzero((flag == code) | ((flag != MISSING) & ~dark))
            when = periods(runs(flag[rows] == code), starts[rows])
            say = (
                findings.note if code == IMPOSSIBLE and count < RARE * len(flag) else findings.warn
            )
            say(f"Flagged {FLAGS[code]}, and not scored: {count:,} rows {meaning}, {when}.")
    lit = np.flatnonzero(~dark)
    gaps = runs(flag[lit] == MISSING)
    outages = gaps[starts[lit[gaps[:, 1] - 1]] - starts[lit[gaps[:, 0]]] >= DAY]
    if len(outages):
        findings.warn(f"There is no data {periods(outages, starts[lit])}.")


def remark_on_coverage(
    columns: pd.DataFrame, measured: np.ndarray, starts: pd.DatetimeIndex, findings: Findings
) -> None:
    """Of the further columns, over the rows where GHI is `measured`."""
    for name, values in {str(n).partition("=")[0]: v for n, v in columns.items()}.items():
        covered = np.flatnonzero(values.notna().to_numpy() & measured)
        if len(covered) < PAST_COVERAGE * measured.sum():
            when = f", {dates(starts[covered[0]], starts[covered[-1]])}" if len(covered) else ""
            findings.warn(
                f"The column {name} covers only {100 * len(covered) / measured.sum():.0f} % of the "
                f"measurements{when}. It stays missing elsewhere."
            )
