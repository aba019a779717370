"""The site table: a CSV with a `name` column and a column for each `data.*` key."""

import logging
import os
import re
import unicodedata
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path

from heliocast.core.errors import HeliocastError
from heliocast.core.files import FORMULA_STARTS
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import SOURCE_KEYS
from heliocast.data.findings import quote
from heliocast.data.tables.delimited import Dialect
from heliocast.data.tables.files import require_within, to_utf8

log = logging.getLogger(__name__)

MAX_TABLE_BYTES = 2**24
KEYS = (*SOURCE_KEYS, *PV_KEYS)
NWP_KEYS = [key for key in SOURCE_KEYS if key.startswith("nwp_")]
PATH_KEYS = ("path", "nwp")
FLAG_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# These keys are also everyday headings for notes. A cell is a setting only if it has this form.
SETTING_FORMS = {
    "power": r"(?![\d.,\s]+([km]?(w|va)\s?(p|ac|dc)?)?$).*",  # anything but a rating
    "counter": "|".join(FLAG_WORDS),
    "where": r".+=.+",
    "delay": r"0|\d+(\.\d+)?\s*(s|min|h|d|w)",
    "nwp": r".*[./\\*].*",
}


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


def read_site_table(path: Path) -> dict[str, dict[str, str]]:
    """The keys of each site by its name, with paths made absolute. Other columns are notes."""
    sites: dict[str, dict[str, str]] = {}
    rows = read_site_rows(path)
    _check_spelling(path, {column for row in rows for column in row} - {"name", *KEYS})
    noted: dict[str, str] = {}
    for row in rows:
        name = unicodedata.normalize("NFC", row.get("name", ""))
        if not name or name in sites:
            problem = f"two rows named {quote(name)}" if name else "a row without a name"
            raise HeliocastError(f"{path} has {problem}. Give each site a name of its own.")
        sites[name] = settings_in(row, path.parent)
        noted |= {key: row[key] for key in KEYS if row.get(key) and key not in sites[name]}
        for key in sites[name].keys() & PATH_KEYS:
            with suppress(RuntimeError):  # an unknown ~user is refused once the site is chosen
                sites[name][key] = str(path.parent / Path(sites[name][key]).expanduser())
    if not sites:
        raise HeliocastError(f"The site table {path} has no sites. Add a row for each.")
    for key, cell in noted.items():
        hint = " If it names a new folder, end it with a slash." if key == "nwp" else ""
        _warn_once(f"in {path}, {quote(cell)} is read as a note, and not as data.{key}.{hint}")
    return sites


def settings_in(row: dict[str, str], folder: Path) -> dict[str, str]:
    """A row's cells that are keys, as opposed to notes."""

    def is_setting(key: str, cell: str) -> bool:
        if key == "power" and row.get("ghi"):
            return False
        if key == "nwp" and (os.path.lexists(folder / cell) or any(map(row.get, NWP_KEYS))):
            return True
        return bool(re.fullmatch(SETTING_FORMS.get(key, ".*"), cell, re.IGNORECASE | re.DOTALL))

    return {
        key: cell for key, cell in row.items() if key in KEYS and cell and is_setting(key, cell)
    }


def _check_spelling(path: Path, columns: set[str]) -> None:
    """Refuse a misspelt key. One that may well be a note, as `country` or `pv_tilt`, is not."""
    for column in sorted(columns):
        for meant in get_close_matches(column, KEYS, n=1, cutoff=0.81):
            doubt = f"{path} has a column {column}. Did you mean {meant}?"
            if meant.startswith(("nwp", "pv.", "ignore_")):
                _warn_once(doubt)
            elif meant not in SETTING_FORMS:
                raise HeliocastError(doubt)


@lru_cache(maxsize=256)
def _warn_once(sentence: str) -> None:
    """A service reads its table again for every forecast."""
    log.warning("Warning: %s", sentence)


def _site_row(path: Path, names: list[str], row: list[str]) -> dict[str, str]:
    if any(row[len(names) :]):
        raise HeliocastError(
            f"In {path}, the row of {quote(row[0])} has more cells than the header. "
            "Put quotation marks around a cell that holds commas."
        )
    cells = [c[1:] if c[:1] == "'" and c[1:].startswith(FORMULA_STARTS) else c for c in row]
    return {name: cell for name, cell in zip(names, cells, strict=False) if name}
