"""A forecast as plain JSON values: Heliocast's own form, and those that evcc and EMHASS take."""

import math
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.forecast.result import Forecast

FORMATS = ("json", "evcc", "emhass")
DECIMALS = 4
WATTS_PER_KW = 1000


def feed(
    forecast: Forecast, form: str = "json", timezone: str = "UTC", earlier: Forecast | None = None
) -> Any:
    """What `json.dumps` turns into that form.

    Args:
        form: One of `FORMATS`. `evcc` and `emhass` give the plant's mean power in W.
        timezone: The zone in which times are written. They always carry their offset.
        earlier: The forecast before this one. With `horizon=tomorrow` it has the rest of today,
            which `evcc` and `emhass` need as well.
    """
    require_choice("format", form, FORMATS)
    if form == "json":
        return {
            "site": forecast.site.name,
            "issue_time": forecast.issue_time.tz_convert(timezone).isoformat(),
            "unit": forecast.setup.station.target.unit,
            "model_id": forecast.model_id,
            "warnings": [warning.message for warning in forecast.warnings],
            "totals": records(forecast.totals, timezone),
            "forecast": records(forecast.table, timezone),
        }
    power = _watts(forecast)
    if earlier is not None and has_power(earlier):
        before = _watts(earlier)
        gap = (before["end"] > forecast.issue_time) & (before["end"] <= power["start"].iloc[0])
        power = pd.concat([before[gap], power])
    rows = records(power, timezone)
    if form == "evcc":
        return rows
    return {"pv_power_forecast": {row["start"]: row["value"] for row in rows}}


def has_power(forecast: Forecast) -> bool:
    """Whether it is from a power model, or from one of GHI with `pv.*`."""
    if forecast.setup.station.target.is_power or "power_kw" in forecast.table:
        return True
    return forecast.table.empty and bool(forecast.setup.station.source.pv)


def records(table: pd.DataFrame, timezone: str = "UTC") -> list[dict[str, Any]]:
    """A dict for each row, with times in ISO 8601 and `None` for a missing number."""
    columns = [_plain(column, timezone) for _, column in table.items()]
    return [dict(zip(table.columns, row, strict=True)) for row in zip(*columns, strict=True)]


def _plain(column: pd.Series, timezone: str) -> list[Any]:
    if column.dtype.kind == "M":
        return [instant.isoformat() for instant in column.dt.tz_convert(timezone)]
    if column.dtype.kind == "f":
        return [round(each, DECIMALS) if math.isfinite(each) else None for each in column.tolist()]
    return column.tolist()


def _watts(forecast: Forecast) -> pd.DataFrame:
    """`start`, `end` and `value` for the whole horizon, with zero outside a model's `hours`.

    EMHASS holds each value until the next, so a night that is left out would not be dark.
    """
    if not has_power(forecast):
        raise HeliocastError(
            "evcc and EMHASS take a plant's power, and this is a forecast of irradiance. Add "
            "pv.kwp, pv.tilt and pv.azimuth, or train on the plant's meter with data.power."
        )
    table, task = forecast.table, forecast.setup.task
    edges = forecast.grid.edges(0, task.leads)
    kilowatts = table.set_index("end")["power_kw" if "power_kw" in table else "forecast"]
    watts = kilowatts.reindex(edges[1:], fill_value=0).to_numpy(float) * WATTS_PER_KW
    power = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "value": watts.round(1)})
    if task.tomorrow:
        middles = (edges[:-1] + task.step / 2).tz_convert(forecast.timezone).tz_localize(None)
        days = middles.normalize()
        asked = days[edges[1:].isin(table["end"])]
        return power[days == (asked[0] if len(asked) else days[0] + DAY)]
    return power
