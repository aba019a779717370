"""The site table: a CSV with a `name` column and a column for each `data.*` key."""

import unicodedata
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path

from heliocast.core.errors import HeliocastError
from heliocast.core.files import FORMULA_STARTS
from heliocast.data.findings import quote
from heliocast.data.reading.content import to_utf8
from heliocast.data.reading.delimited import Dialect
from heliocast.data.reading.limits import require_within

MAX_TABLE_BYTES = 2**24


def read_site_rows(path: Path) -> list[dict[str, str]]:
    """Every row with every column, as text. Names of keys are in lower case, without `data.`."""
    try:
        if not path.is_file():
            raise HeliocastError(f"The site table {path} does not exist. Check data.sites.")
        require_within(path.stat().st_size, MAX_TABLE_BYTES, "bytes in its site table")
        lines = to_utf8(path.read_bytes()).decode().splitlines(keepends=True)
    except OSError as error:
        raise HeliocastError(f"Cannot read the site table {path}: {error.strerror}.") from error
    for separator in ",;\t|":
        rows = [row for row in Dialect(separator).split(lines)[0] if any(row)]
        for number, row in enumerate(rows):
            names = [cell.lower().removeprefix("data.").replace(" ", "_") for cell in row]
            if "name" in names and len(names) > 1:
                body = [row for row in rows[number + 1 :] if not row[0].startswith("#")]
                return [_site_row(path, names, row) for row in body]
    raise HeliocastError(
        f"The site table {path} has no name column. Its header should be like "
        "name,path,latitude,longitude,timezone."
    )


def read_site_table(path: Path, keys: Collection[str]) -> dict[str, dict[str, str]]:
    """The keys of each site by its name, with paths made absolute. Other columns are notes."""
    sites: dict[str, dict[str, str]] = {}
    for row in read_site_rows(path):
        name = unicodedata.normalize("NFC", row.pop("name", ""))
        for column in row.keys() - set(keys):
            if meant := get_close_matches(column, keys, n=1, cutoff=0.81):
                raise HeliocastError(f"{path} has a column {column}. Did you mean {meant[0]}?")
        if not name or name in sites:
            problem = f"two rows named {quote(name)}" if name else "a row without a name"
            raise HeliocastError(f"{path} has {problem}. Give each site a name of its own.")
        sites[name] = {key: value for key, value in row.items() if key in keys and value}
        for key in sites[name].keys() & {"path", "nwp"}:
            sites[name][key] = str(path.parent / Path(sites[name][key]).expanduser())
    if not sites:
        raise HeliocastError(f"The site table {path} has no sites. Add a row for each.")
    return sites


def _site_row(path: Path, names: list[str], row: list[str]) -> dict[str, str]:
    if any(row[len(names) :]):
        raise HeliocastError(
            f"In {path}, the row of {quote(row[0])} has more cells than the header. "
            "Put quotation marks around a cell that holds commas."
        )
    cells = [c[1:] if c[:1] == "'" and c[1:].startswith(FORMULA_STARTS) else c for c in row]
    return {name: cell for name, cell in zip(names, cells, strict=False) if name}
