"""The clean series, and the site table's row."""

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
from heliocast.data.site_data import Measurements
from heliocast.data.site_table import PATH_KEYS, read_site_rows, settings_in


def clean_table(measurements: Measurements) -> pd.DataFrame:
    """`start, end, ghi, flag` (or `power`), then what `data.clear_sky` and `data.past` name."""
    table = measurements.table.drop(columns="observed")
    table = table.rename(columns={"value": measurements.target.name})
    return table.join(measurements.past.drop(columns=list(table), errors="ignore"))


def write_clean(measurements: Measurements, path: Path) -> None:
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
    """Add or renew a row for each site, from its source as given and as resolved."""
    rows = read_site_rows(path) if path.exists() and path.stat().st_size else []
    for given, resolved in sites:
        row = _site_row(given, resolved, path.parent)
        earlier = next((old for old in rows if old.get("name") == row["name"]), None)
        if earlier is None:
            rows.append(row)
        elif (path.parent / earlier.get("path", "")).resolve() == Path(str(given.path)).resolve():
            stale = settings_in(earlier, path.parent).keys() & SOURCE_KEYS
            earlier.update(dict.fromkeys(stale, "") | row)
        else:
            raise HeliocastError(
                f"{path} already has a site {row['name']}, with another file. "
                "Give this one a name of its own with data.site."
            )
    table = pd.DataFrame(rows)
    for name in {name for name, key in SOURCE_KEYS.items() if key.bounds} & set(table):
        with suppress(ValueError):  # as text, a negative number would be taken for a formula
            table[name] = pd.to_numeric(table[name].str.replace(",", "."))
    write_text(path, csv_text(table))


def _site_row(given: Source, resolved: Source, folder: Path) -> dict[str, str]:
    # The files of a folder may differ in what they say of themselves, which a key would override.
    one_file = Path(str(given.path)).is_file()
    source = replace(resolved, step=given.step) if one_file else given
    values = {key: getattr(source, key) for key in ("name", *SOURCE_KEYS)}
    values |= {key: getattr(given.pv, key.removeprefix("pv.")) for key in PV_KEYS}
    values.update(latitude=resolved.latitude, longitude=resolved.longitude)
    for key in PATH_KEYS:
        with suppress(ValueError):  # on Windows, another drive has no relative path
            values[key] = values[key] and os.path.relpath(values[key], folder.resolve())
    if values["nwp"] and not settings_in({"nwp": values["nwp"]}, folder):
        values["nwp"] = f"./{values['nwp']}"  # a bare word would pass for a note
    return {key: _cell(value) for key, value in values.items() if value not in (None, ())}


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        items = [f'"{item}"' if "," in str(item) else str(item) for item in value]
        return f"[{','.join(items)}]" if len(value) > 1 else str(value[0])
    return str(value).lower() if isinstance(value, bool) else str(value)
