"""From a table's time columns to UTC instants."""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import Findings, quote
from heliocast.data.reading.columns import holds_am_pm, stamp_parts
from heliocast.data.reading.stamps import TIME, Habits, Stamps, parse_stamps, seconds
from heliocast.data.reading.table import NoRowsError, Table
from heliocast.data.reading.values import UNREADABLE_SHARE
from heliocast.data.reading.zones import localize, standard_zone


def read_stamps(
    table: Table, cells: dict[int, pd.Series], habits: Habits, findings: Findings
) -> Stamps:
    roles = dict(zip(["half"], (n for n in cells if holds_am_pm(table, n)), strict=False))
    roles |= _roles(table, [n for n in cells if n not in roles.values()])
    stamps = parse_stamps({role: cells[n] for role, n in roles.items()}, habits)
    first = next(iter(cells.values()))
    unread = np.isnat(stamps.wall)
    # A footer or a repeated header has no stamp, and is no loss.
    failed = first[unread].astype("str").str.match(r"\W*(\d|\w+\W+\d+\W+\d)").to_numpy(bool)
    if failed.sum() > max(1, UNREADABLE_SHARE * len(first)) or (unread.all() and len(first)):
        row = np.flatnonzero(unread)[failed.argmax()]
        example = " ".join(str(column.iloc[row]) for column in cells.values())
        raise HeliocastError(
            f"{max(failed.sum(), unread.all() * len(first)):,} stamps are unreadable, such as "
            f"{quote(example)} in row {first.index[row]}. Check data.time and data.date_order, "
            "or write the stamps as 2024-01-31 13:00."
        )
    if unread.all():
        raise NoRowsError
    findings.count("rows with unreadable stamps dropped", failed.sum())
    return stamps


def _roles(table: Table, columns: list[int]) -> dict[str, int]:
    """Columns play the parts that their names say, else those that their order suggests."""
    named = stamp_parts(table, columns)
    if "year" in named and ("day_of_year" in named or {"month", "day"} <= named.keys()):
        clock = [n for n in columns if n not in named.values()]
        return dict(zip(["hour"], clock, strict=False)) | named
    if not columns:
        raise HeliocastError("data.time needs the columns of the date and the clock time as well.")
    short = len(columns) > 2 and all(len(cell) <= 4 for cell in table.cells(columns[0]))
    date = ["year", "month", "day"] if short else ["stamp"]
    return dict(zip([*date, "hour", "minute", "second"], columns, strict=False))


def on_one_year(stamps: Stamps, findings: Findings) -> Stamps:
    """A typical year takes each month from another year."""
    wall = stamps.wall
    months = wall.astype("datetime64[M]")
    year = int(wall[0].astype("datetime64[Y]").astype(int))
    year += (1970 + year) % 4 == 0
    moved = (12 * year + months.astype(int) % 12).astype("datetime64[M]").astype(TIME)
    moved = moved + (wall - months.astype(TIME))
    if len(moved) > 1 and moved[-1] < moved[-2]:
        moved[-1] += np.timedelta64(365, "D")  # 24:00 on 31 December
    jumps = np.abs(np.diff(wall)) > np.timedelta64(300, "D")
    if not jumps.any() or not (np.diff(moved) > np.timedelta64(0)).all():
        return stamps
    findings.warn(
        "This is a typical year, spliced from months of different years: it is no measured "
        f"series. Its rows are put on {1970 + year}."
    )
    return replace(stamps, wall=moved)


def to_instants(
    stamps: Stamps, source: Source, findings: Findings
) -> tuple[np.ndarray, str | None]:
    """UTC instants, and the zone that stamps without an offset were read in."""
    instants, shifted = stamps.wall.copy(), (stamps.offset > 0) | (stamps.offset < 0)
    instants[shifted] -= seconds(stamps.offset[shifted] * 3600)
    naive = np.isnan(stamps.offset) & ~np.isnat(stamps.wall)
    if not naive.any():
        return instants, None
    wall, zone = stamps.wall[naive], source.timezone
    days = wall.astype("datetime64[D]")
    if zone is None and (not stamps.has_clock or (len(wall) > 2 and (wall == days).all())):
        zone = source.local_timezone or standard_zone(source.longitude or 0)  # dates are local days
    if zone is None:
        raise HeliocastError(
            f"Stamps such as {pd.Timestamp(wall[0])} carry no time zone. Give the zone of the "
            "logger's clock: data.timezone=UTC, a fixed offset such as data.timezone=UTC-06:00, "
            "or one with summer time such as data.timezone=Europe/Berlin."
        )
    instants[naive] = localize(wall, zone, findings)
    return instants, zone
