"""Measurements that are handed over as a frame, in place of a file."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.errors import HeliocastError
from heliocast.reading.source import Source
from heliocast.reading.sources import resolve_sources

Data = pd.DataFrame | str | Path | None
ORIGIN = "heliocast_source"  # the key in `attrs` under which `read` leaves its settings


def split_data(data: Data, keys: Mapping[str, Any]) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """The frame, if `data` is one, and the `data.*` keys, with the path if it is not."""
    if isinstance(data, pd.Series):
        data = data.to_frame("ghi")
    if isinstance(data, pd.DataFrame):
        return data, dict(keys)
    if data is not None and not isinstance(data, str | Path):
        raise HeliocastError(f"Give a pandas DataFrame or a path, not a {type(data).__name__}.")
    return None, {"path": data and str(data), **keys}


def one_source(keys: Mapping[str, Any], frame: pd.DataFrame | None) -> Source:
    """The source of these keys. A frame from `read` brings its own, which the keys change."""
    if frame is None:
        sources = resolve_sources(keys)
        if len(sources) > 1:
            raise HeliocastError("This takes one site at a time. Name it with data.site.")
        return sources[0]
    origin = Source(**frame.attrs.get(ORIGIN, {}))
    named = {"path": "frame", "site": origin.name or "site", **keys}
    return overridden(origin, replace(one_source(named, None), path=None))


def overridden(source: Source, typed: Source) -> Source:
    values = {field.name: getattr(typed, field.name) for field in fields(Source)}
    return replace(source, **{key: each for key, each in values.items() if each not in (None, {})})
