"""`data.events`: the outages and limits of a plant that its owner knows of, past or planned.

`read_events` gives a site's table of them, and `effect_of` what they do to some intervals.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.read_spec import MEASUREMENT_KEYS, ReadSpec
from heliocast.data.tables.columns import fold
from heliocast.data.tables.documents import Document, errors_in, open_documents, stated_timezone
from heliocast.data.tables.files import contents, require_within, to_utf8
from heliocast.data.tables.numbers import is_missing, parse_numbers
from heliocast.data.tables.table import NoRowsError
from heliocast.data.tables.time_columns import to_instants
from heliocast.data.tables.timestamps import TimestampFormat, parse_timestamps
from heliocast.data.tables.vocabulary import words

KEY = "data.events"
KEYS = replace(MEASUREMENT_KEYS, path=KEY, time="the columns start and end")
MAX_EVENTS = 100_000
TIMES = ("start", "end", "known_at")
AMOUNTS = ("available", "limit_kw")
COLUMNS = (*TIMES, *AMOUNTS, "site")
LAYOUT = f"{KEY} needs the columns start, end, and available or limit_kw."
LONG_AGO = np.datetime64("1700", "us")
FAR_AHEAD = np.datetime64("2250", "us")
SHORTEST_DAY = np.timedelta64(23, "h")


@dataclass(frozen=True)
class Effect:
    """What events do to some intervals. Each array has a value for each interval.

    Attributes:
        available: The share of the usual output that the plant gives.
        limit: The most that it may give, in the unit of the events' limits, or infinity.
        limited: The share of the interval for which that limit holds.
    """

    available: np.ndarray
    limit: np.ndarray
    limited: np.ndarray

    @property
    def applies(self) -> np.ndarray:
        """A mask of the intervals that any event touches."""
        return (self.available < 1) | (self.limited > 0)

    def on(self, power: np.ndarray) -> np.ndarray:
        """What is left of the usual `power`, whose last axis is the forecast and its quantiles."""
        working = power * self.available[..., None]
        limited = self.limited[..., None]
        return (1 - limited) * working + limited * np.minimum(working, self.limit[..., None])


def effect_of(
    events: pd.DataFrame,
    start: np.ndarray,
    end: np.ndarray,
    known_by: np.ndarray | np.datetime64 | None = None,
) -> Effect:
    """The events' effect on the intervals from `start` to `end`, which are arrays of any shape.

    Where events overlap, the strictest counts.

    Args:
        events: As `read_events` gives them.
        known_by: For intervals that are forecast, the issue time of each: only events known by
            then count. Without it the intervals are measured ones, and an event counts for
            those that end at or after its `explains_from`.
    """
    known_from = events["explains_from" if known_by is None else "known_at"].to_numpy()
    shape = start.shape
    asked_at = np.broadcast_to(end if known_by is None else known_by, shape).ravel()
    start = start.ravel()
    end = end.ravel()
    available = np.ones(len(start))
    limit = np.full(len(start), np.inf)
    limited = np.zeros(len(start))

    in_order = np.argsort(start, kind="stable")
    firsts = end[in_order].searchsorted(events["start"].to_numpy(), "right")
    stops = start[in_order].searchsorted(events["end"].to_numpy())
    for number in np.flatnonzero(firsts < stops):
        event = events.iloc[number]
        cells = in_order[firsts[number] : stops[number]]
        cells = cells[asked_at[cells] >= known_from[number]]
        share = _share_before(event["end"], start[cells], end[cells])
        share -= _share_before(event["start"], start[cells], end[cells])
        available[cells] = np.minimum(available[cells], 1 - share * (1 - event["available"]))
        if np.isfinite(event["limit"]):
            limit[cells] = np.minimum(limit[cells], event["limit"])
            limited[cells] = np.maximum(limited[cells], share)
    return Effect(available.reshape(shape), limit.reshape(shape), limited.reshape(shape))


def _share_before(instant: pd.Timestamp, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The share of each interval's energy that comes before the instant."""
    elapsed = ((instant.to_datetime64() - start) / (end - start)).clip(0, 1)
    # A whole day's energy is taken to come as half a sine wave, from 06:00 to 18:00.
    of_a_day = (1 - np.cos(np.pi * (2 * elapsed - 0.5).clip(0, 1))) / 2
    return np.where(end - start >= SHORTEST_DAY, of_a_day, elapsed)


def read_events(
    source: Source, site: Site, now: pd.Timestamp | None, findings: Findings
) -> pd.DataFrame | None:
    """The site's events, or None if it has none.

    Args:
        now: For a live forecast, its time. An event known by then may explain any earlier
            measurement. In a backtest, which has no `now`, an event explains only the
            measurements that end once it is known.

    Returns:
        A row for each event: `start`, `end`, `known_at` and `explains_from` in UTC, without a
        zone; `available`, from 0 to 1; and `limit` in kW, which is infinite if there is none.
    """
    if not source.events:
        return None
    tables = []
    for name, content in contents(source.events, KEYS):
        with errors_in(name):
            for document in _documents(content, findings):
                tables.append(_read_table(document, source, site, findings))
        require_within(sum(map(len, tables)), MAX_EVENTS, "events", KEYS)
    if not tables:
        return None
    events = pd.concat(tables, ignore_index=True)
    sites = events.pop("site")
    is_own = sites.map(fold).isin(["", fold(site.name)])
    if not is_own.all():
        findings.note(
            f"{KEY} has {is_own.sum():,} rows for the site {quote(site.name)}. The others are for "
            f"{listing(map(quote, sites[~is_own]), 5)}. data.site sets the site's name."
        )
    events = events[is_own]
    if events.empty:
        return None
    explains_from = events["known_at"]
    if now is not None:
        explains_from = explains_from.mask(explains_from <= now.to_datetime64(), LONG_AGO)
    elif unknown := (events["known_at"] == LONG_AGO).sum():
        findings.note(f"{KEY} has {unknown:,} rows without known_at, which count as planned.")
    return events.assign(explains_from=explains_from).reset_index(drop=True)


def _documents(content: bytes, findings: Findings) -> list[Document]:
    """A file's tables. A file with only a header has no events yet, which is not an error."""
    try:
        return list(open_documents(content, False, findings, KEYS))
    except NoRowsError:
        if len(to_utf8(content).strip().splitlines()) <= 1:
            return []
        raise HeliocastError(
            f"Found no rows with times. {LAYOUT} Write the times as 2024-01-31 13:00."
        ) from None


def _read_table(document: Document, source: Source, site: Site, findings: Findings) -> pd.DataFrame:
    """The events of one table, for any site. A row with a mistake is refused, never skipped."""
    table = document.table
    positions: dict[str, int] = {}
    for position, heading in enumerate(table.names):
        name = words(heading).removesuffix(" utc").replace(" ", "_")
        if name in COLUMNS:
            positions.setdefault(name, position)
    if not {"start", "end"} <= positions.keys() or positions.keys().isdisjoint(AMOUNTS):
        raise HeliocastError(f"{LAYOUT} Its columns are: {listing(map(quote, table.names))}.")
    if others := [name for n, name in enumerate(table.names) if n not in positions.values()]:
        findings.note(f"{KEY} has columns that are read as notes: {listing(map(quote, others))}.")

    read = table.read(list(positions.values()))
    cells = pd.DataFrame({name: read[n].astype("str") for name, n in positions.items()})
    cells = cells.reindex(columns=COLUMNS).astype("str").fillna("")
    cells = cells.apply(lambda column: column.str.strip())
    is_filled = cells[[*TIMES, *AMOUNTS]].ne("").any(axis=1)
    cells = cells[is_filled & ~cells["start"].str.startswith("#")]
    require_within(len(cells), MAX_EVENTS, "events", KEYS)

    zone = stated_timezone(document, [positions["start"]], site.longitude) or site.local_timezone
    start, end, known_at = _read_times(cells, zone, source.date_order, findings)
    _refuse(np.isnat(start), cells["start"], "Give every event a start.")
    _refuse(end <= start, cells["end"], "It must be after the start. A date means its 00:00.")
    available = _read_amounts(cells["available"])
    limit = _read_amounts(cells["limit_kw"])
    share_advice = "Give the share of the plant that works, from 0 to 1."
    _refuse((available < 0) | (available > 1), cells["available"], share_advice)
    _refuse(limit < 0, cells["limit_kw"], "Give the most that the plant may deliver, in kW.")
    has_neither = np.isnan(available) & np.isnan(limit)
    _refuse(has_neither, cells["start"], "Give this event's available or its limit_kw.")
    return pd.DataFrame(
        {
            "start": start,
            "end": np.where(np.isnat(end), FAR_AHEAD, end),
            "known_at": np.where(np.isnat(known_at), LONG_AGO, known_at),
            "available": np.where(np.isnan(available), 1, available),
            "limit": np.where(np.isnan(limit), np.inf, limit),
            "site": cells["site"].to_numpy(),
        }
    )


def _read_times(
    cells: pd.DataFrame, zone: str, date_order: str | None, findings: Findings
) -> np.ndarray:
    """The columns `TIMES` in UTC, with NaT for empty cells, shape (3, rows).

    They are read as one, so that a date such as 13/02/2024 in any of them settles the order.
    """
    texts = pd.concat([cells[name] for name in TIMES])
    is_given = ~is_missing(texts)
    instants = np.full(len(texts), np.datetime64("NaT", "us"))
    if is_given.any():
        time_format = TimestampFormat(zone, date_order, keys=KEYS)
        timestamps = parse_timestamps({"timestamp": texts[is_given]}, time_format)
        instants[is_given], zone_used = to_instants(timestamps, ReadSpec(timezone=zone), findings)
        if zone_used:
            findings.note(f"{KEY} has times without an offset, which are read in {zone_used}.")
    by_column = instants.reshape(len(TIMES), -1)
    for name, times in zip(TIMES, by_column, strict=True):
        is_unread = np.isnat(times) & ~is_missing(cells[name])
        _refuse(is_unread, cells[name], "Write the time as 2024-01-31 13:00.")
    return by_column


def _read_amounts(cells: pd.Series) -> np.ndarray:
    """Numbers, with NaN for empty cells. A share may be written in per cent."""
    in_per_cent = cells.str.endswith("%").to_numpy(bool) & (cells.name == "available")
    numbers, unreadable, _ = parse_numbers(cells.mask(in_per_cent, cells.str.rstrip("% ")))
    _refuse(unreadable, cells, "Give a number.")
    return np.where(in_per_cent, numbers / 100, numbers)


def _refuse(is_wrong: np.ndarray, cells: pd.Series, advice: str) -> None:
    """Raise an error that names the first wrong cell, if there is one."""
    if is_wrong.any():
        wrong = cells[is_wrong]
        raise HeliocastError(
            f"Line {wrong.index[0]} of {KEY} has {cells.name} {quote(wrong.iloc[0])}. {advice}"
        )
