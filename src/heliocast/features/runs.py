"""Weather forecast runs, indexed so as to find the newest one that has arrived at any time.

A run is one issue of a weather model's forecast. Several runs cover each interval, and each
arrives some hours after its issue time. `Runs.as_of` chooses among them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR
from heliocast.data.weather.variables import shape_of
from heliocast.features.task import Task

KEYS_PER_SLOT = 2**34  # more seconds than any time has since 1900
EPOCH = np.datetime64("1900-01-01T00:00:00")
ONE_SECOND = np.timedelta64(1, "s")
TIMES = ["issue_time", "available_time", "end"]
SPARE_STEPS = 2  # because local days differ in length
# A lead is also told the forecast for these hours around it, or steps where those are longer.
AROUND = np.array([-24, -9, -6, -3, -2, -1, 0, 1, 2, 3, 6, 9])
# The clear-sky value that each kind of irradiance is divided by.
CLEAR_SKY_OF = {"global": "clear_ghi", "beam": "clear_dni"}
MIN_CLEAR_SKY = 50.0  # W/m²


@dataclass(frozen=True, eq=False)
class Runs:
    """An entry for each run and interval, in order of the interval's slot and then of arrival.

    A slot is an interval's row number in the whole timeline. A slice of the timeline keeps those
    numbers. The last entry is blank, so that the index -1 means "no run".

    Attributes:
        keys: To search by: slot * `KEYS_PER_SLOT` + the run's arrival, in seconds since 1900.
        issued: The run's issue time.
        value: The forecast of the target: GHI in W/m², or power in thousandths of the plant's peak.
        ghi, clear_ghi: The forecast and the clear-sky irradiance, in W/m².
        site: The site's number among the model's sites.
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
        """For each slot, the entry of the newest run that has arrived by `issue_times`, or -1.

        Every model reads the runs through this function, which keeps later runs from it.

        Args:
            issue_times: When our own forecasts are issued, in UTC. They broadcast against `slots`.
        """
        keys = slots * KEYS_PER_SLOT + (issue_times - EPOCH) // ONE_SECOND
        entries = self.keys[:-1].searchsorted(keys, "right") - 1
        return np.where(self.keys[entries] // KEYS_PER_SLOT == slots, entries, -1)

    @property
    def slots(self) -> np.ndarray:
        """The slot of each entry; -1 for the last, which is no forecast."""
        return self.keys // KEYS_PER_SLOT

    def available(self, entries: np.ndarray) -> np.ndarray:
        """The time from which each of these entries is known, in UTC."""
        return EPOCH + self.keys[entries] % KEYS_PER_SLOT * ONE_SECOND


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
        table: As `SiteData.nwp`.
        sun: The timeline's `end`, `clear_ghi` and `clear_dni`.
        site: The site's number among the model's sites.
        to_target: Turns slots and their forecast GHI into the target, where that is not GHI.
    """
    if table is None or table.empty:
        return join_runs([], [])
    issued, available, end = (table[name].dt.tz_convert(None).to_numpy() for name in TIMES)
    slots = sun["end"].searchsorted(end).clip(max=len(sun["end"]) - 1)
    arrival = -((EPOCH - available) // ONE_SECOND)  # rounded up, so that no run is used early

    # Sort the table's usable rows by interval, and then by arrival.
    usable = np.flatnonzero((sun["end"][slots] == end) & table["ghi"].notna().to_numpy())
    order = usable[np.lexsort((issued[usable], arrival[usable], slots[usable]))]
    newness = slots[order] * KEYS_PER_SLOT + (issued[order] - EPOCH) // ONE_SECOND
    order = order[newness == np.maximum.accumulate(newness)]  # a late, older run changes nothing

    # Drop each entry that a newer run replaces before any forecast reaches its interval.
    earlier = order[:-1]
    later = order[1:]
    reach_seconds = (task.leads + offsets_around(task).max() + SPARE_STEPS) * task.step_seconds
    first_asked = (end[earlier] - EPOCH) // ONE_SECOND - reach_seconds
    replaced = (slots[later] == slots[earlier]) & (arrival[later] <= first_asked)
    used = np.delete(order, np.flatnonzero(replaced))

    slots = slots[used]
    keys = slots * KEYS_PER_SLOT + arrival[used]
    ghi = table["ghi"].to_numpy(float)[used].clip(0)
    value = to_target(slots, ghi) if to_target else ghi
    variables = _variables(table.drop(columns=[*TIMES, "ghi"]).iloc[used], sun, slots)
    arrays = (keys, issued[used], value, ghi, sun["clear_ghi"][slots], np.full(len(used), site))
    return _assemble([arrays], [variables])


def join_runs(parts: Sequence[Runs], offsets: Sequence[int]) -> Runs:
    """Several sites' runs as one, with each site's slots moved by its offset."""
    columns = []
    for part, offset in zip(parts, offsets, strict=True):
        keys = part.keys + offset * KEYS_PER_SLOT
        arrays = keys, part.issued, part.value, part.ghi, part.clear_ghi, part.site
        columns.append(tuple(array[:-1] for array in arrays))
    return _assemble(columns, [part.variables.iloc[:-1] for part in parts])


def _variables(table: pd.DataFrame, sun: dict[str, np.ndarray], slots: np.ndarray) -> pd.DataFrame:
    """A run's other variables, in the forms that say most about clouds.

    Irradiance becomes a share of the clear sky, and wind gets an east and a north component.
    """
    table = table.astype(np.float32)
    for name in table:
        if clear := CLEAR_SKY_OF.get(shape_of(str(name))):
            table[name] /= sun[clear][slots] + MIN_CLEAR_SKY
    if "temp_air" in table and "temp_dew" in table:
        table["dew point spread"] = table["temp_air"] - table["temp_dew"]
    if "wind_direction" in table:
        angle = np.radians(table.pop("wind_direction"))
        speed = table.get("wind_speed", 1.0)
        table["east wind"] = speed * np.sin(angle)
        table["north wind"] = speed * np.cos(angle)
    return table


def _assemble(parts: Sequence[tuple[np.ndarray, ...]], variables: list[pd.DataFrame]) -> Runs:
    """`Runs` from each site's arrays, in the order of its fields, plus the entry for no run."""
    nothing = [-KEYS_PER_SLOT], [np.datetime64("NaT", "us")], [np.nan], [0.0], [0.0], [0]
    keys, issued, value, ghi, clear, site = map(np.concatenate, zip(*parts, nothing, strict=True))
    table = pd.concat([*variables, pd.DataFrame(index=[0])], ignore_index=True)
    return Runs(keys, issued, value, ghi, clear, site, table)
