"""From a source to its measurements."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pvlib.location import lookup_altitude

from heliocast.clock import DAY, MINUTE, format_duration, parse_duration
from heliocast.errors import HeliocastError
from heliocast.measurements.record import Measurements
from heliocast.reading.source import Source
from heliocast.reading.units import POWER, to_watts
from heliocast.sun import CLEAR_SKY_MODELS, Site


def load_measurements(
    source: Source,
    frame: pd.DataFrame | None = None,
    *,
    live: bool = False,
    until: pd.Timestamp | None = None,
    keep: pd.Timedelta | None = None,
) -> Measurements:
    if source.latitude is None or source.longitude is None:
        raise HeliocastError("Give data.latitude and data.longitude.")
    if frame is None:
        path = str(source.path)
        frame = pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path)
    elif isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.reset_index(names="time")
    stamps = pd.DatetimeIndex(pd.to_datetime(frame[(source.time or frame.columns)[0]]))
    if stamps.tz is None:
        if source.timezone is None:
            raise HeliocastError("The stamps have no zone. Give data.timezone.")
        stamps = stamps.tz_localize(source.timezone)
    stamps = stamps.tz_convert("UTC").as_unit("us")
    own = pd.Series(stamps).diff().median()
    label = source.label or ("start" if own == DAY else "end")
    ends = stamps + own * {"start": 1, "middle": 0.5, "end": 0}[label]
    zone = source.local_timezone or (source.timezone != "UTC" and source.timezone)
    zone = zone or f"Etc/GMT{-round(source.longitude / 15):+d}"
    altitude = source.altitude
    if altitude is None:
        altitude = float(lookup_altitude(source.latitude, source.longitude))
    site = Site(source.name or "site", source.latitude, source.longitude, altitude, zone)
    step = 15 * MINUTE if own < 5 * MINUTE else own
    step = parse_duration(source.step, "data.step") if source.step else step
    source = replace(
        source, altitude=altitude, local_timezone=zone, label=label, step=format_duration(step)
    )
    rows = frame.set_axis(ends)
    rows = rows[~rows.index.duplicated()].sort_index().loc[:until]
    if keep is not None:
        rows = rows.loc[rows.index[-1] - keep :]
    factor = to_watts(source.unit or POWER, own.total_seconds())
    values = pd.DataFrame({"ghi": rows[source.ghi or "ghi"] * factor * (source.scale or 1)})
    if source.clear_sky not in (None, *CLEAR_SKY_MODELS):
        values["clear_sky"] = rows[source.clear_sky] * factor
    past = pd.get_dummies(rows[list(source.past)], prefix_sep="=") if source.past else rows[[]]

    def at(width: pd.Timedelta, finer: Measurements | None) -> Measurements:
        table, more = (
            part.astype(float).asfreq(own)
            if width == own
            else part.astype(float).resample(width, closed="right", label="right").mean()
            for part in (values, past)
        )
        table = table.reset_index(names="end")
        table.insert(0, "start", table["end"] - width)
        table["observed"] = table["ghi"]
        table["flag"] = np.where(table["ghi"].isna(), "missing", "")
        return Measurements(site, source, width, table, more.reset_index(drop=True), finer)

    return at(step, at(own, None) if step > own else None)
