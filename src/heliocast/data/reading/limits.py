"""Limits on input. Twenty years of 1-minute data are 10.5 million rows."""

from heliocast.core.errors import HeliocastError

MAX_ROWS = 40_000_000
MAX_INTERVALS = 40_000_000
MAX_BYTES = 8 * 2**30
MAX_FILES = 50_000
MAX_COLUMNS = 2_000
MAX_SHEET_CELLS = 100_000_000
MAX_CATEGORIES = 50
# Measurements never pack this well, so a bomb is known long before MAX_BYTES is unpacked.
MAX_PACKING_RATIO = 300
ALWAYS_UNPACKED = 2**27


def require_within(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise HeliocastError(
            f"The data has more than {limit:,} {what}, which is the limit. "
            "Point data.path at a smaller part of it."
        )


def require_unpackable(unpacked: int, packed: int) -> None:
    limit = min(MAX_BYTES, max(ALWAYS_UNPACKED, MAX_PACKING_RATIO * packed))
    require_within(unpacked, limit, "bytes when unpacked")
