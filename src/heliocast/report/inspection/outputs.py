"""The files that `heliocast inspect` writes: the clean series (`out=`) and site table (`save=`)."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import SOURCE_KEYS, Source
from heliocast.data.site_data import SiteData
from heliocast.data.site_table import PATH_KEYS, read_site_rows, settings_in
from heliocast.data.sources import EMPTY_LIST_KEYS


def clean_table(measurements: SiteData) -> pd.DataFrame:
    """The checked series as users see it, a row for each interval.

    Its columns are `start`, `end`, `ghi` or `power`, and `flag`, followed by those that
    `data.clear_sky` and `data.past` name.
    """
    table = measurements.table
    # With data.events or data.curtailed, `value` is corrected for lost output, and `counted` is the
    # meter's own reading. Give the latter, or reading this table again would correct it twice.
    if "counted" in table:
        is_corrected = table["counted"].notna() & (table["counted"] != table["metered"])
        table = table.assign(value=table["value"].mask(is_corrected, table["counted"]))
    table = table.drop(columns=["observed", "metered", "counted"], errors="ignore")
    table = table.rename(columns={"value": measurements.target.name})
    return table.join(measurements.past.drop(columns=list(table), errors="ignore"))


def write_clean(measurements: SiteData, path: Path) -> None:
    """Write `clean_table` as Parquet or CSV, whichever the path ends in."""
    table = clean_table(measurements)
    if path.suffix.lower() == ".parquet":
        with atomic(path) as scratch:
            table.to_parquet(scratch, index=False)
        return
    for name in ("start", "end"):
        instants = table[name].dt.tz_convert(None).to_numpy()
        table[name] = np.datetime_as_string(instants, unit="s", timezone="UTC")
    write_text(path, csv_text(table))


def save_sites(sites: list[tuple[Source, Source]], path: Path) -> None:
    """Add each site to the site table at `path`, or renew its row there.

    Args:
        sites: For each site, its settings as the user gave them and as reading completed them.
    """
    rows = []
    if path.exists() and path.stat().st_size:
        rows = read_site_rows(path)
    for given, resolved in sites:
        row = _site_row(given, resolved, path.parent)
        old_row = next((old for old in rows if old.get("name") == row["name"]), None)
        if old_row is None:
            rows.append(row)
            continue
        old_file = path.parent / old_row.get("path", "")
        if old_file.resolve() != Path(str(given.path)).resolve():
            raise HeliocastError(
                f"{path} already has a site {row['name']}, with another file. "
                "Give this one a name of its own with data.site."
            )
        # The old settings go, but the user's other columns stay.
        old_settings = settings_in(old_row, path.parent).keys() & SOURCE_KEYS
        old_row.update(dict.fromkeys(old_settings, "") | row)

    table = pd.DataFrame(rows)
    numeric_keys = {name for name, key in SOURCE_KEYS.items() if key.bounds}
    for name in numeric_keys & set(table):
        with suppress(ValueError):  # as text, a negative number would be taken for a formula
            table[name] = pd.to_numeric(table[name].str.replace(",", "."))
    write_text(path, csv_text(table))


def _site_row(given: Source, resolved: Source, folder: Path) -> dict[str, str]:
    """One site's cells in a site table that lies in `folder`."""
    # What was detected is saved only for a single file. The files of a folder may differ in what
    # they say of themselves, and a saved key would override that.
    source = given
    if Path(str(given.path)).is_file():
        source = replace(
            resolved, step=given.step, **{key: getattr(given, key) for key in PATH_KEYS}
        )
    values = {key: getattr(source, key) for key in ("name", *SOURCE_KEYS)}
    values |= {key: getattr(given.pv, key.removeprefix("pv.")) for key in PV_KEYS}
    values.update(latitude=resolved.latitude, longitude=resolved.longitude)
    for key in PATH_KEYS:
        if values[key]:
            with suppress(ValueError):  # on Windows, another drive has no relative path
                values[key] = os.path.relpath(values[key], folder.resolve())
    if values["nwp"] and not settings_in({"nwp": values["nwp"]}, folder):
        values["nwp"] = f"./{values['nwp']}"  # a bare word would be read as a note, not a path
    return {
        key: _cell_text(value)
        for key, value in values.items()
        if value is not None and (value != () or key in EMPTY_LIST_KEYS)
    }


def _cell_text(value: object) -> str:
    """A setting as a command line gives it: `true`, `48.1` or `[a,b]`."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, tuple):
        return str(value)
    if len(value) == 1:
        return str(value[0])
    items = [f'"{item}"' if "," in str(item) else str(item) for item in value]
    return f"[{','.join(items)}]"
