"""Weather forecast runs, and which of them is in hand at any time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR
from heliocast.data.weather.variables import shape_of
from heliocast.features.task import Task

SLOT = 2**34  # more seconds than any time has since 1900, so that a slot and a time make one key
EPOCH = np.datetime64("1900-01-01T00:00:00")
ONE_SECOND = np.timedelta64(1, "s")
TIMES = ["issue_time", "available_time", "end"]
# A lead is also told the forecast for so many hours around it, or steps where those are longer.
AROUND = np.array([-24, -9, -6, -3, -2, -1, 0, 1, 2, 3, 6, 9])
CLEAR_SKY_OF = {"global": "clear_ghi", "beam": "clear_dni"}
MIN_CLEAR_SKY = 50.0  # W/m²


@dataclass(frozen=True, eq=False)
class Runs:
    """An entry for each run and interval, in order of the interval's slot and then of arrival.

    A slot is an interval's row in the whole timeline, which a part of it remembers. The last entry
    is no forecast, and is the one that -1 selects.

    Attributes:
        keys: The slot, and the time from which the entry is known.
        issued: The run's issue time.
        value: The forecast of the target, per mille of its peak.
        ghi, clear_ghi: The forecast and the clear-sky irradiance, in W/m².
        site: The site's number in the run.
        variables: The run's other variables.
    """

    keys: np.ndarray
    issued: np.ndarray
    value: np.ndarray
    ghi: np.ndarray
    clear_ghi: np.ndarray
    site: np.ndarray
    variables: pd.DataFrame

    def as_of(self, issue_times: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """For each slot, the entry of the newest run that is in hand at its issue time, or -1.

        Every forecast reads the runs through this function, so it is the one place that could leak.
        """
        keys = slots * SLOT + (issue_times - EPOCH) // ONE_SECOND
        entries = self.keys[:-1].searchsorted(keys, "right") - 1
        return np.where(self.keys[entries] // SLOT == slots, entries, -1)

    def available(self, entries: np.ndarray) -> np.ndarray:
        return EPOCH + self.keys[entries] % SLOT * ONE_SECOND


def offsets_around(task: Task) -> np.ndarray:
    """`AROUND`, in rows."""
    return AROUND * max(HOUR // task.step, 1)


def build_runs(
    table: pd.DataFrame | None,
    sun: dict[str, np.ndarray],
    task: Task,
    site: int,
    to_target: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Runs:
    """The entries that the task's forecasts can use.

    Args:
        table: As `Measurements.nwp`.
        sun: The timeline's `end`, `clear_ghi` and `clear_dni`.
        to_target: Turns slots and their forecast GHI into the target, where that is not GHI.
    """
    if table is None or table.empty:
        return join_runs([], [])
    issued, available, end = (table[name].dt.tz_convert(None).to_numpy() for name in TIMES)
    slots = sun["end"].searchsorted(end).clip(max=len(sun["end"]) - 1)
    arrival = -((EPOCH - available) // ONE_SECOND)  # rounded up, so that no run is in hand early
    # Two spare steps, because local days differ in length.
    reach = (task.leads + offsets_around(task).max() + 2) * task.step_seconds
    inside = np.flatnonzero((sun["end"][slots] == end) & table["ghi"].notna().to_numpy())
    order = inside[np.lexsort((issued[inside], arrival[inside], slots[inside]))]
    newness = slots[order] * SLOT + (issued[order] - EPOCH) // ONE_SECOND
    order = order[newness == np.maximum.accumulate(newness)]  # a late, older run changes nothing
    earlier, later = order[:-1], order[1:]
    first_asked = (end[earlier] - EPOCH) // ONE_SECOND - reach
    replaced = (slots[later] == slots[earlier]) & (arrival[later] <= first_asked)
    used = np.delete(order, np.flatnonzero(replaced))

    slots, ghi = slots[used], table["ghi"].to_numpy(float)[used]
    value = to_target(slots, ghi.clip(0)) if to_target else ghi.clip(0)
    variables = _variables(table.drop(columns=[*TIMES, "ghi"]).iloc[used], sun, slots)
    columns = (
        slots * SLOT + arrival[used],
        issued[used],
        value,
        ghi.clip(0),
        sun["clear_ghi"][slots],
    )
    return _closed([(*columns, np.full(len(used), site))], [variables])


def join_runs(parts: Sequence[Runs], offsets: Sequence[int]) -> Runs:
    """Several sites' runs as one, with each site's slots moved by its offset."""
    columns = []
    for part, offset in zip(parts, offsets, strict=True):
        keys = part.keys + offset * SLOT
        arrays = keys, part.issued, part.value, part.ghi, part.clear_ghi, part.site
        columns.append(tuple(array[:-1] for array in arrays))
    return _closed(columns, [part.variables.iloc[:-1] for part in parts])


def _variables(table: pd.DataFrame, sun: dict[str, np.ndarray], slots: np.ndarray) -> pd.DataFrame:
    """In the forms that say most about clouds."""
    table = table.astype(np.float32)
    for name in table:
        if clear := CLEAR_SKY_OF.get(shape_of(str(name))):
            table[name] /= sun[clear][slots] + MIN_CLEAR_SKY
    if "temp_air" in table and "temp_dew" in table:
        table["dew point spread"] = table["temp_air"] - table["temp_dew"]
    if "wind_direction" in table:
        angle, speed = np.radians(table.pop("wind_direction")), table.get("wind_speed", 1.0)
        table["east wind"], table["north wind"] = speed * np.sin(angle), speed * np.cos(angle)
    return table


def _closed(parts: Sequence[tuple[np.ndarray, ...]], variables: list[pd.DataFrame]) -> Runs:
    nothing = [-SLOT], [np.datetime64("NaT", "us")], [np.nan], [0.0], [0.0], [0]
    keys, issued, value, ghi, clear, site = map(np.concatenate, zip(*parts, nothing, strict=True))
    table = pd.concat([*variables, pd.DataFrame(index=[0])], ignore_index=True)
    return Runs(keys, issued, value, ghi, clear, site, table)
