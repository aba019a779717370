"""Measurements that are handed over as a frame, in place of a file."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.target import GHI
from heliocast.data.site_data import station_from
from heliocast.data.sources import resolve_sources

Data = pd.DataFrame | str | Path | None
ORIGIN = "heliocast_source"  # the key in `attrs` under which `read` leaves its settings


def split_data(data: Data, keys: Mapping[str, Any]) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """The frame, if `data` is one, and the `data.*` keys, with the path if it is not."""
    if isinstance(data, pd.Series | pd.DataFrame):
        target = station_from(data.attrs[ORIGIN]).target.name if ORIGIN in data.attrs else None
        column = target or keys.get("power") or GHI.name
        frame = data.to_frame(column) if isinstance(data, pd.Series) else data
        return _restored(frame, target) if target else frame, dict(keys)
    if data is not None and not isinstance(data, str | Path):
        raise HeliocastError(f"Give a pandas DataFrame or a path, not a {type(data).__name__}.")
    return None, {"path": data and str(data), **keys}


def _restored(frame: pd.DataFrame, target: str) -> pd.DataFrame:
    """A part of what `read` gave, in its layout again, so that it is not converted twice."""
    clean = ["start", "end", target, "flag"]
    if list(frame.columns[: len(clean)]) == clean:
        return frame
    whole = frame.reset_index(drop=frame.index.name not in {"start", "end"} - set(frame))
    times = [name for name in ("end", "start") if name in whole]
    if not times or target not in whole:
        raise HeliocastError(f"A frame from heliocast.read must keep its columns end and {target}.")
    own_step = pd.Timedelta(seconds=frame.attrs[ORIGIN]["layout"]["own_step"])
    step = whole[times[0]].diff().abs().min() if len(whole) > 1 else own_step
    end = whole["end"] if "end" in whole else whole["start"] + step
    absent: dict[str, Any] = {"start": end - step, "end": end, "flag": ""}
    whole = whole.assign(**{name: absent[name] for name in absent.keys() - set(whole)})
    return whole[[*clean, *whole.columns.drop(clean)]]


def one_source(keys: Mapping[str, Any], frame: pd.DataFrame | None) -> Source:
    """The source of these keys. A frame from `read` brings its own, which the keys change."""
    if frame is None:
        sources = resolve_sources(keys)
        if len(sources) > 1:
            raise HeliocastError("This takes one site at a time. Name it with data.site.")
        return sources[0]
    origin = station_from(frame.attrs[ORIGIN]).source if ORIGIN in frame.attrs else Source()
    named = {"path": "frame", "site": origin.name or "site", **keys}
    return overridden(origin, replace(one_source(named, None), path=None))


def overridden(source: Source, typed: Source) -> Source:
    values = {field.name: getattr(typed, field.name) for field in fields(Source)}
    given = {key: value for key, value in values.items() if value is not None}
    return replace(replace(source, **given), pv=source.pv | typed.pv)
