"""Measurements that a Python program hands over as a pandas frame, in place of a file.

A frame that `heliocast.read` has made remembers its site and its file's settings in `attrs`.
"""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.target import GHI
from heliocast.data.site_data import Station, station_from

FrameOrPath = pd.DataFrame | pd.Series | str | Path | None
ORIGIN = "heliocast_source"  # the key in `attrs`


def remember_origin(frame: pd.DataFrame, station: Station, typed: Source) -> None:
    """Let the frame carry its station, and the paths of its weather forecasts and events."""
    source = replace(station.source, nwp=typed.nwp, events=typed.events)
    frame.attrs[ORIGIN] = asdict(replace(station, source=source))


def origin_of(frame: pd.DataFrame | pd.Series | None) -> Station | None:
    """The station of a frame from `heliocast.read`, and None for any other."""
    if frame is None or ORIGIN not in frame.attrs:
        return None
    return station_from(frame.attrs[ORIGIN])


def frame_and_keys(
    data: FrameOrPath, keys: Mapping[str, Any]
) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """The frame if `data` is one, and the `data.*` keys, which gain `path` if it is not."""
    if data is None or isinstance(data, str | Path):
        return None, {"path": data and str(data), **keys}
    if not isinstance(data, pd.Series | pd.DataFrame):
        raise HeliocastError(f"Give a pandas DataFrame or a path, not a {type(data).__name__}.")
    origin = origin_of(data)
    if isinstance(data, pd.Series):
        data = data.to_frame(origin.target.name if origin else keys.get("power") or GHI.name)
    if origin:
        data = _as_clean_table(data, origin)
    return data, dict(keys)


def _as_clean_table(frame: pd.DataFrame, origin: Station) -> pd.DataFrame:
    """Restore the columns of a frame from `heliocast.read` after the user has dropped or moved any.

    The table reader recognises that layout, and so does not convert the values a second time.
    """
    target = origin.target.name
    leading = ["start", "end", target, "flag"]
    if list(frame.columns[: len(leading)]) == leading:
        return frame
    index_holds_times = frame.index.name in {"start", "end"} - set(frame)
    table = frame.reset_index(drop=not index_holds_times)
    times = [name for name in ("end", "start") if name in table]
    if not times or target not in table:
        raise HeliocastError(f"A frame from heliocast.read must keep its columns end and {target}.")
    step = pd.Timedelta(seconds=origin.layout.own_step)
    if len(table) > 1:
        step = table[times[0]].diff().abs().min()
    end = table["end"] if "end" in table else table["start"] + step
    defaults: dict[str, Any] = {"start": end - step, "end": end, "flag": ""}
    table = table.assign(**{name: defaults[name] for name in defaults.keys() - set(table)})
    return table[[*leading, *table.columns.drop(leading)]]
