"""From Heliocast's replies to the curves that Home Assistant shows."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Any

SLOT_HOURS = 0.25  # a slot is a quarter of an hour
MEMORY = timedelta(days=8)  # so that the dashboard can show the past week's forecast
WATTS_PER_KW = 1000


def merge_slots(
    known: Mapping[str, float], latest: Iterable[Mapping[str, Any]], now: datetime
) -> dict[str, float]:
    """The power in W by the start of each slot: the latest forecast, and before it the known ones.

    A forecast starts at its issue time, but the dashboard draws the whole day.
    """
    past = {
        start: watts
        for start, watts in known.items()
        if now - MEMORY <= datetime.fromisoformat(start) <= now
    }
    return past | {slot["start"]: slot["value"] for slot in latest}


def wh_hours(slots: Mapping[str, float], zone: tzinfo) -> dict[str, float]:
    """The energy in Wh by the start of each hour on that zone's clock."""
    hours: dict[datetime, float] = defaultdict(float)
    for start, watts in slots.items():
        local = datetime.fromisoformat(start).astimezone(zone)
        # In UTC, since the two hours that share a clock time in autumn compare as equal.
        hours[local.replace(minute=0).astimezone(UTC)] += watts * SLOT_HOURS
    return {hour.astimezone(zone).isoformat(): round(hours[hour], 1) for hour in sorted(hours)}


def power_curve(reply: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For each row of the forecast route: `start`, `end`, `power_w` and quantiles as `q10_w`."""
    # A forecast of irradiance has the plant's power in further columns.
    value, quantile = "power_kw", r"power_(q[\d._]+)_kw"
    if reply["unit"] == "kW":
        value, quantile = "forecast", r"(q[\d._]+)"
    curve = []
    for row in reply["forecast"]:
        point = {"start": row["start"], "end": row["end"], "power_w": _watts(row.get(value))}
        for column, kw in row.items():
            if match := re.fullmatch(quantile, column):
                point[f"{match[1]}_w"] = _watts(kw)
        curve.append(point)
    return curve


def _watts(kw: float | None) -> float | None:
    return None if kw is None else round(kw * WATTS_PER_KW, 1)
