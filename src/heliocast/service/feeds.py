"""A forecast as plain JSON values: Heliocast's own form, and those that other programs take.

evcc, EMHASS and Solcast's clients plan batteries and cars on these. Each has habits that would turn
a right forecast into a wrong plan, and its function says which.
"""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from heliocast.core.clock import HOUR, MINUTE, format_duration
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.source import Source
from heliocast.forecast.resolution import at_resolution, clock_edges
from heliocast.forecast.result import Forecast
from heliocast.service.plant_power import WATTS_PER_KW, at_step, power_ahead, power_so_far

FORMATS = ("json", "evcc", "emhass")
DECIMALS = 4
EVCC_SLOT = 15 * MINUTE
SOLCAST_PERIOD = 30 * MINUTE


def feed(
    forecast: Forecast,
    form: str = "json",
    timezone: str = "UTC",
    earlier: Forecast | None = None,
    resolution: pd.Timedelta | None = None,
    plants: Sequence[Forecast] = (),
) -> Any:
    """The forecast in the given form, as lists and dicts for `json.dumps`.

    Args:
        form: One of `FORMATS`. `evcc` and `emhass` give the plant's mean power in W.
        timezone: The zone in which times are written. They always carry their offset.
        earlier: The forecast before this one. With `horizon=tomorrow` it has the rest of today,
            which `evcc` and `emhass` need as well.
        resolution: The step of the rows, if it is not the model's.
        plants: For a portfolio's total, the forecasts of its plants, which `at_resolution` takes.
    """
    require_choice("format", form, FORMATS)
    if form == "evcc":
        return _evcc(forecast, earlier, resolution, timezone)
    if form == "emhass":
        return _emhass(forecast, earlier, resolution, timezone)
    return {
        "site": forecast.site.name,
        "issue_time": forecast.issue_time.tz_convert(timezone).isoformat(),
        "unit": forecast.target.unit,
        "model_id": forecast.model_id,
        "warnings": [warning.message for warning in forecast.warnings],
        "totals": records(forecast.totals, timezone),
        "forecast": records(at_resolution(forecast, resolution, plants).table, timezone),
    }


def emhass_end(content: dict[str, Any]) -> pd.Timestamp:
    """When an `emhass` feed runs out."""
    return pd.Timestamp(list(content["pv_power_forecast"])[-1])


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


def _evcc(
    forecast: Forecast, earlier: Forecast | None, step: pd.Timedelta | None, timezone: str
) -> list[dict[str, Any]]:
    """Rows for evcc, in whole quarters of an hour: it would count a shorter row as a quarter."""
    if step and step % EVCC_SLOT:
        raise HeliocastError(
            f"evcc takes multiples of 15 minutes, and not resolution={format_duration(step)}. "
            "Leave that out, or choose 15min, 30min or 1h."
        )
    is_on_slots = forecast.issue_time == forecast.issue_time.floor(EVCC_SLOT)
    if forecast.setup.task.step % EVCC_SLOT or not is_on_slots:
        step = step or EVCC_SLOT
    power = _power_to_plan_on(forecast, earlier, step, forecast.timezone)
    return records(_in_watts(power), timezone)


def _emhass(
    forecast: Forecast, earlier: Forecast | None, step: pd.Timedelta | None, timezone: str
) -> dict[str, Any]:
    """The feed for EMHASS. It ends in zero, since EMHASS holds the last value to its horizon's end.

    EMHASS first averages to its own step, of up to an hour. So zero must have an hour to itself.
    """
    power = _power_to_plan_on(forecast, earlier, step, forecast.timezone)
    watts = {row["start"]: row["value"] for row in records(_in_watts(power), timezone)}
    end = power["end"].iloc[-1]
    whole_hour = clock_edges(end, end, HOUR, forecast.timezone)[-1]
    for instant in (end, whole_hour):
        watts[instant.tz_convert(timezone).isoformat()] = 0.0
    return {"pv_power_forecast": watts}


def _in_watts(power: pd.DataFrame) -> pd.DataFrame:
    return power[["start", "end"]].assign(value=(power["power"] * WATTS_PER_KW).round(1))


def _power_to_plan_on(
    forecast: Forecast, earlier: Forecast | None, step: pd.Timedelta | None, timezone: str
) -> pd.DataFrame:
    """`power_ahead` in whole intervals of `step` on that zone's clock, or else of the model's."""
    power = power_ahead(forecast, earlier)
    if step is None:
        _require_hours(forecast, "Train with a finer data.step, or choose resolution=15min.")
        return power
    edges = clock_edges(power["start"].iloc[0], power["end"].iloc[-1], step, timezone)
    power = at_step(power, forecast, step, timezone)
    power.loc[0, "start"] = edges[0]  # the first interval is extended into the past, to be whole
    power = power[power["end"].isin(edges)]
    if power.empty:
        raise HeliocastError(
            f"The horizon does not reach the end of an interval of {format_duration(step)}. "
            "Choose a finer resolution, or a longer horizon."
        )
    return power


def _require_hours(forecast: Forecast, advice: str) -> None:
    if forecast.setup.task.daily:
        raise HeliocastError(
            f"This model forecasts whole days, and a plan needs to know the hours. {advice}"
        )


# Solcast's shapes, which Predbat and others read: kW in periods of 30 minutes, named by their end.


def solcast_site(name: str, source: Source, forecast: Forecast | None) -> dict[str, Any]:
    """A record of `/rooftop_sites`. What is not known of the plant is None."""
    place = forecast.site if forecast else source
    plant = source.pv
    peak_kw = forecast.target.peak if forecast and forecast.target.is_power else None
    dc_kw = sum(plant.kwp) if plant.kwp else None
    if plant.kwp and plant.tilt and plant.azimuth:
        dc_kw = sum(plane.kwp for plane in plant.planes)
    # Solcast counts the azimuth from north too, but anticlockwise: -90 is east.
    azimuth = 180 - (plant.azimuth[0] + 180) % 360 if plant.azimuth else None
    return {
        "resource_id": name,
        "name": name,
        "latitude": place.latitude,
        "longitude": place.longitude,
        "capacity": plant.inverter_kw or dc_kw or peak_kw,
        "capacity_dc": dc_kw or plant.inverter_kw or peak_kw,
        "azimuth": azimuth,
        "tilt": plant.tilt[0] if plant.tilt else None,
        "install_date": None,
        "loss_factor": 1 - plant.loss_fraction,
        "tags": [],
    }


def solcast_forecasts(forecast: Forecast, earlier: Forecast | None) -> pd.DataFrame:
    """The periods of the horizon, by their end. Without quantiles the range has no width."""
    _require_hours(forecast, "Train with a finer data.step.")
    power = _power_to_plan_on(forecast, earlier, SOLCAST_PERIOD, "UTC")
    return _solcast_periods(power).assign(
        pv_estimate10=power["low"].fillna(power["power"]).to_numpy(),
        pv_estimate90=power["high"].fillna(power["power"]).to_numpy(),
    )


def solcast_actuals(forecast: Forecast) -> pd.DataFrame:
    """The periods that were wholly measured, by their end, and the latest first."""
    _require_hours(forecast, "Train with a finer data.step.")
    power = at_step(power_so_far(forecast), forecast, SOLCAST_PERIOD)
    return _solcast_periods(power[power["end"] - power["start"] == SOLCAST_PERIOD])[::-1]


def _solcast_periods(power: pd.DataFrame) -> pd.DataFrame:
    ends = pd.DatetimeIndex(power["end"], tz="UTC")
    columns = {
        "period_end": ends.strftime("%Y-%m-%dT%H:%M:%S.0000000Z"),
        "period": "PT30M",
        "pv_estimate": power["power"].to_numpy(),
    }
    return pd.DataFrame(columns, ends)
