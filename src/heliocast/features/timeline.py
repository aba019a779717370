"""Measurements and the sun, side by side in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, Grid, to_wall
from heliocast.core.sun import Site, sun_table
from heliocast.data.measurements import HINDSIGHT, Measurements
from heliocast.features.inside import inside_intervals
from heliocast.features.running import age_of_last

LOW_SUN_ZENITH = 85.0
LOW_CLEAR_SKY = 10.0  # W/m²
HIGHEST_INDEX = 2.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """A row for each interval of each site.

    Every site's rows are padded with unmeasured ones, a model's history before and its horizon
    after, so that a window is plain indexing and never reaches another site.
    """

    step: pd.Timedelta
    # Known in advance.
    site: np.ndarray
    start: np.ndarray
    end: np.ndarray
    clock: np.ndarray  # local minutes after midnight, at the end
    solar_time: np.ndarray  # mean solar minutes after midnight, at the middle
    day_of_year: np.ndarray
    hemisphere: np.ndarray  # 1 in the north, -1 in the south
    zenith: np.ndarray
    dark: np.ndarray
    clear_sky: np.ndarray
    modelled_clear_sky: np.ndarray
    stand_in: np.ndarray  # the clear-sky column has no value here
    clear_dni: np.ndarray
    extraterrestrial: np.ndarray
    # Measured.
    covered: np.ndarray  # the end lies within the span of the site's file
    measured: np.ndarray  # the input: checked on earlier data alone, and zero in the dark
    observed: np.ndarray  # checked with hindsight
    past: pd.DataFrame
    inside: np.ndarray  # how the clear-sky index moved within the interval

    def __len__(self) -> int:
        return len(self.site)

    @cached_property
    def sunlit(self) -> np.ndarray:
        """Where the sun is high enough for a clear-sky index to mean something."""
        high = self.step >= DAY or self.zenith < LOW_SUN_ZENITH
        return high & (self.clear_sky > LOW_CLEAR_SKY)

    @cached_property
    def index(self) -> np.ndarray:
        """The clear-sky index of the input; NaN where it is missing or the sun is low."""
        return self.index_of(self.measured)

    def index_of(self, ghi: np.ndarray) -> np.ndarray:
        index = ghi / np.maximum(self.clear_sky, LOW_CLEAR_SKY)
        return np.where(self.sunlit, index.clip(0, HIGHEST_INDEX), np.nan)

    @cached_property
    def target(self) -> np.ndarray:
        """What models learn: `observed`, and zero in the night after a measured day."""
        measured = np.isfinite(self.observed) & ~self.dark
        night = np.where(age_of_last(measured) <= DAY // self.step, 0, np.nan)
        return np.where(self.dark, night, self.observed.clip(0))

    def rows_between(self, start: pd.Timestamp, end: pd.Timestamp) -> np.ndarray:
        """Which intervals lie wholly within the span."""
        return (self.start >= start.to_datetime64()) & (self.end <= end.to_datetime64())

    def known_between(
        self, start: pd.Timestamp, end: pd.Timestamp, history: int, leads: int
    ) -> "Timeline":
        """This span as it looked at its end, with nothing measured outside it."""
        # Two spare rows, because local days differ in length.
        near = self.rows_between(start - (history + 2) * self.step, end + (leads + 2) * self.step)
        part = replace(self, **{name: getattr(self, name)[near] for name in COLUMNS})
        within = part.rows_between(start, end)
        # Hindsight on the last days would draw on what came after them.
        settled = part.end <= (end - HINDSIGHT).to_datetime64()
        return replace(
            part,
            measured=np.where(within | part.dark, part.measured, np.nan),
            observed=np.where(within, np.where(settled, part.observed, part.measured), np.nan),
            past=part.past.where(np.broadcast_to(within[:, None], part.past.shape)),
            inside=part.inside * within[:, None],
        )


COLUMNS = [field.name for field in fields(Timeline) if field.name != "step"]


def build_timeline(
    measurements: Measurements,
    span: tuple[pd.Timestamp, pd.Timestamp],
    history: int,
    leads: int,
    site_number: int = 0,
) -> Timeline:
    """The rows needed to forecast within `span`. Nothing after its end is taken as measured."""
    grid, table = measurements.grid, measurements.table
    first, last = grid.floor(span[0]) - history - 1, grid.floor(span[1])
    rows = pd.RangeIndex(first, last + leads)
    model = "bird" if measurements.source.clear_sky == "bird" else "ineichen"
    known = _known_in_advance(measurements.site, grid, rows, model)
    visible = slice(max(first, 0), max(last, 0))
    measured = table.reset_index(drop=True)[["value", "observed"]].iloc[visible].reindex(rows)
    clear_sky, stand_in = _clear_sky(measurements, rows, known)
    return Timeline(
        step=measurements.step,
        site=np.full(len(rows), site_number, dtype=np.int32),
        clear_sky=clear_sky,
        stand_in=stand_in,
        covered=np.asarray((rows >= -1) & (rows < len(table))),
        measured=np.where(known["dark"], 0, measured["value"].to_numpy(float).clip(0)),
        observed=measured["observed"].to_numpy(float),
        past=measurements.past.reset_index(drop=True).iloc[visible].reindex(rows),
        inside=inside_intervals(measurements, known["start"], clear_sky, last - first),
        **known,
    )


def join_timelines(timelines: Sequence[Timeline]) -> Timeline:
    if len(timelines) == 1:
        return timelines[0]
    names = list(dict.fromkeys(str(name) for timeline in timelines for name in timeline.past))
    past = pd.concat([past_columns(each.past, names) for each in timelines], ignore_index=True)
    arrays = {
        name: np.concatenate([getattr(timeline, name) for timeline in timelines])
        for name in COLUMNS
        if name != "past"
    }
    return Timeline(step=timelines[0].step, past=past, **arrays)


def past_columns(past: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """These columns. A category that never occurs has a share of zero, where any was seen."""
    chosen = past.reindex(columns=list(names))
    for name in set(names) - set(past):
        siblings = [other for other in past if str(other).startswith(name.split("=")[0] + "=")]
        chosen[name] = past[siblings].sum(axis=1, min_count=1) * 0
    return chosen.astype(float)


def _clear_sky(
    measurements: Measurements, rows: pd.RangeIndex, known: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    modelled, dark = known["modelled_clear_sky"], known["dark"]
    if "clear_sky" not in measurements.table:
        return modelled, np.zeros(len(rows), dtype=bool)
    column = measurements.table["clear_sky"].reset_index(drop=True).reindex(rows).to_numpy(float)
    if measurements.clear_sky_ahead is not None:
        ahead = measurements.clear_sky_ahead.reindex(pd.DatetimeIndex(known["end"], tz="UTC"))
        column = np.where(np.isnan(column), ahead.to_numpy(float), column)
    # Next to nothing under a high sun is a placeholder, or another unit.
    absent = ~(column >= np.where(modelled > 100, 0.05 * modelled, 0))
    return np.where(dark, 0, np.where(absent, modelled, column)), absent & ~dark


def _known_in_advance(
    site: Site, grid: Grid, rows: pd.RangeIndex, model: str
) -> dict[str, np.ndarray]:
    # Whole blocks, so that the jobs of a sweep share them although their histories differ.
    block = 16 * DAY // grid.step
    first, last = rows.start // block * block, -(-rows.stop // block) * block
    arrays = _sun_and_calendar(site, grid, first, last, model)
    return {name: array[rows.start - first : rows.stop - first] for name, array in arrays.items()}


@lru_cache(maxsize=8)
def _sun_and_calendar(
    site: Site, grid: Grid, first: int, last: int, model: str
) -> dict[str, np.ndarray]:
    edges = grid.edges(first, last)
    sun = sun_table(site, edges, model).rename(columns={"clear_sky": "modelled_clear_sky"})
    wall = to_wall(edges[1:], site.local_timezone)
    utc = edges.tz_convert(None)
    solar = utc[:-1] + grid.step / 2 + round(site.longitude * 4) * MINUTE
    return {
        "start": utc[:-1].to_numpy(),
        "end": utc[1:].to_numpy(),
        "clock": ((wall - wall.normalize()) / MINUTE).to_numpy(),
        "solar_time": ((solar - solar.normalize()) / MINUTE).to_numpy(),
        "hemisphere": np.full(len(sun), 1 if site.latitude >= 0 else -1, dtype=np.int8),
        "day_of_year": solar.day_of_year.to_numpy(),
        **{str(name): sun[name].to_numpy() for name in sun.columns.drop("azimuth")},
    }
