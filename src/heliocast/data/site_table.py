"""Reading a site table: a CSV with a row for each site, a `name` column, and columns for keys.

A column that is named as a `data.*` or `pv.*` key sets that key. Any other column is the user's own
notes, and is left alone.
"""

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
PATH_KEYS = ("path", "nwp", "events")
MIN_MISSPELLING_SIMILARITY = 0.81  # of a heading to a key, from 0 to 1, as difflib measures it
# These keys are also everyday headings for notes. A cell is a setting only if it has this form.
SETTING_FORMS = {
    "power": r"(?![\d.,\s]+([km]?(w|va)\s?(p|ac|dc)?)?$).*",  # anything but a rating
    "counter": "true|yes|1|false|no|0",
    "where": r".+=.+",
    "delay": r"0|\d+(\.\d+)?\s*(s|min|h|d|w)",
    "nwp": r".*[./\\*].*",
    "events": r".*(\.(csv|tsv|txt|xlsx?|ods|parquet|json|gz|zip)|[/\\*])",
    "curtailed": r"(?!(yes|no|true|false|never|rarely|sometimes|often|-|[\d.,\s]+(%|k?w)?)$).*",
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
    # The header is the first row with a `name` cell, under whichever separator gives it one.
    for separator in ",;\t|":
        rows = [row for row in Dialect(separator).split(lines)[0] if any(row)]
        for number, row in enumerate(rows):
            headings = [cell.lower().removeprefix("data.").replace(" ", "_") for cell in row]
            if "name" in headings and len(headings) > 1:
                body = [row for row in rows[number + 1 :] if not row[0].startswith("#")]
                return [_cells_by_heading(path, headings, row) for row in body]
    raise HeliocastError(
        f"The site table {path} has no name column. Its header should be like "
        "name,path,latitude,longitude,timezone."
    )


def read_site_table(path: Path) -> dict[str, dict[str, str]]:
    """The keys of each site by its name, with paths made absolute. Other columns are notes."""
    sites: dict[str, dict[str, str]] = {}
    rows = read_site_rows(path)
    _check_spelling(path, {column for row in rows for column in row} - {"name", *KEYS})
    taken_as_notes: dict[str, str] = {}  # an example cell, for each key's column that has notes
    for row in rows:
        name = unicodedata.normalize("NFC", row.get("name", ""))
        if not name or name in sites:
            problem = f"two rows named {quote(name)}" if name else "a row without a name"
            raise HeliocastError(f"{path} has {problem}. Give each site a name of its own.")
        settings = settings_in(row, path.parent)
        taken_as_notes |= {key: row[key] for key in KEYS if row.get(key) and key not in settings}
        for key in settings.keys() & PATH_KEYS:
            with suppress(RuntimeError):  # an unknown ~user is refused once the site is chosen
                settings[key] = str(path.parent / Path(settings[key]).expanduser())
        sites[name] = settings
    if not sites:
        raise HeliocastError(f"The site table {path} has no sites. Add a row for each.")
    for key, cell in taken_as_notes.items():
        hint = " If it names a new folder, end it with a slash." if key == "nwp" else ""
        _warn_once(f"in {path}, {quote(cell)} is read as a note, and not as data.{key}.{hint}")
    return sites


def settings_in(row: dict[str, str], folder: Path) -> dict[str, str]:
    """A row's cells that are keys, as opposed to notes. `folder` is the table's."""

    def is_setting(key: str, cell: str) -> bool:
        if key == "power" and row.get("ghi"):
            return False
        if key == "nwp":
            has_other_nwp_keys = any(row.get(other) for other in NWP_KEYS)
            if has_other_nwp_keys or os.path.lexists(folder / cell):
                return True
        if key == "events" and os.path.lexists(folder / cell):
            return True
        form = SETTING_FORMS.get(key, ".*")
        return bool(re.fullmatch(form, cell, re.IGNORECASE | re.DOTALL))

    return {
        key: cell for key, cell in row.items() if key in KEYS and cell and is_setting(key, cell)
    }


def _check_spelling(path: Path, columns: set[str]) -> None:
    """Refuse a heading that looks like a misspelt key, unless it may well head notes.

    `pv_tilt` only gets a warning, and `country`, which is near `counter`, passes in silence.
    """
    for column in sorted(columns):
        for meant in get_close_matches(column, KEYS, n=1, cutoff=MIN_MISSPELLING_SIMILARITY):
            doubt = f"{path} has a column {column}. Did you mean {meant}?"
            if meant.startswith(("nwp", "pv.", "ignore_")):
                _warn_once(doubt)
            elif meant not in SETTING_FORMS:
                raise HeliocastError(doubt)


@lru_cache(maxsize=256)
def _warn_once(sentence: str) -> None:
    """Log a warning only once, since a service reads its table again for every forecast."""
    log.warning("Warning: %s", sentence)


def _cells_by_heading(path: Path, headings: list[str], row: list[str]) -> dict[str, str]:
    if any(row[len(headings) :]):
        raise HeliocastError(
            f"In {path}, the row of {quote(row[0])} has more cells than the header. "
            "Put quotation marks around a cell that holds commas."
        )
    cells = zip(headings, row, strict=False)
    return {heading: _without_formula_guard(cell) for heading, cell in cells if heading}


def _without_formula_guard(cell: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from running text such as `=P` as a formula."""
    if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS):
        return cell[1:]
    return cell
