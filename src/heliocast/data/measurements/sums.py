"""The sum of several meters, as `data.power=[a,b]` or `data.where=entity_id=[a,b]` asks for it.

Each meter is read and put on its grid as if it were alone, so that it keeps its own unit, times
and counter resets. Only then does `add_up` add them. Where one has no value, the sum has none.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from itertools import product
from math import lcm

import numpy as np
import pandas as pd

from heliocast.core.clock import Grid, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import parse_names
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.measurements.averaging import MIN_COVERAGE
from heliocast.data.measurements.grid import (
    DAY_SECONDS,
    coarse_grid,
    in_words,
    make_grid,
)
from heliocast.data.measurements.irregular import IRREGULAR
from heliocast.data.measurements.placement import PlacedSeries
from heliocast.data.measurements.samples import Samples
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import Layout
from heliocast.data.tables.columns import NoColumnError
from heliocast.data.tables.long_tables import parse_where
from heliocast.data.tables.table import NoRowsError

Read = Callable[[ReadSpec, Findings], Samples]

ONLY_SERIES = ""  # the name of a series that is no part of a sum
# The settings in which the meters of a sum can differ. A model keeps them for each.
OWN_SETTINGS = ("unit", "label", "timezone", "date_order")


def read_meters(read: Read, spec: ReadSpec, findings: Findings) -> dict[str, Samples]:
    """The samples of each meter that `spec` lists, by its name, or else those of its one series."""
    meters = _listed_meters(spec)
    if not meters:
        return {ONLY_SERIES: read(spec, findings)}
    try:
        # The text may be one column's own name, or the table a clean one that holds the sum.
        return _read_each(read, {ONLY_SERIES: spec}, findings)
    except (NoColumnError, NoRowsError):
        pass

    as_typed = Findings()
    found = _read_each(read, meters, as_typed)
    _require_distinct(found)
    stated_units = {name: samples.layout.stated["unit"] for name, samples in found.items()}
    if "unit" not in spec.typed or len(set(stated_units.values())) == 1:
        findings.include(as_typed)
        return found
    # No one unit can hold for meters that state different ones.
    findings.note(f"data.unit={spec.unit} holds only for the meters that state no unit.")
    meters |= {name: meters[name].without("unit") for name, unit in stated_units.items() if unit}
    return _read_each(read, meters, findings)


def _listed_meters(spec: ReadSpec) -> dict[str, ReadSpec]:
    """The settings of each meter in the lists of `data.power` and `data.where`, if they are any."""
    if not spec.power:
        return {}
    conditions = dict(parse_where(spec.where)) if spec.where else {}
    texts = [spec.power, *conditions.values()]
    meters = {}
    for choice in product(*map(parse_names, texts)):
        name = " ".join(item for item, text in zip(choice, texts, strict=True) if item != text)
        if name in meters:
            raise _named_twice_error(name)
        column, *values = choice
        where = ",".join(map("=".join, zip(conditions, values, strict=True)))
        meters[name] = _as_saved(name, replace(spec, power=column, where=where or None))
    if ONLY_SERIES in meters:
        return {}
    return {name: replace(meter, is_part_of_sum=True) for name, meter in meters.items()}


def _as_saved(name: str, spec: ReadSpec) -> ReadSpec:
    """With what a model has kept of this meter, in place of what it has kept of the sum."""
    if spec.saved_layout is None or name not in spec.saved_layout.meters:
        return spec
    saved = spec.saved_layout.meters[name]
    layout = Layout(**saved["layout"])
    settings = {key: saved[key] for key in OWN_SETTINGS if key not in spec.typed}
    return replace(spec, saved_layout=layout, saved_column=layout.columns["value"], **settings)


def _read_each(read: Read, meters: dict[str, ReadSpec], findings: Findings) -> dict[str, Samples]:
    """Each meter's samples. A file's damage is reported once, and not at all if reading fails."""
    found = {}
    of_all = Findings()
    for name, spec in meters.items():
        of_meter = Findings()
        found[name] = read(spec, of_meter)
        of_all.include(of_meter)
    findings.include(of_all)
    return found


def _require_distinct(meters: dict[str, Samples]) -> None:
    """Refuse a meter that is listed twice, as when two fragments of a name fit one column."""
    seen = set()
    for samples in meters.values():
        series = (samples.spec.power, samples.spec.where)
        if series in seen:
            raise _named_twice_error(samples.spec.power)
        seen.add(series)


def _named_twice_error(name: str | None) -> HeliocastError:
    return HeliocastError(
        f"The sum holds {quote(name)} twice. Name each meter once in data.power or data.where."
    )


def add_up(meters: Mapping[str, PlacedSeries], given: ReadSpec, findings: Findings) -> PlacedSeries:
    """The sum of the meters that `read_meters` gave, at a step that all of them can fill.

    Args:
        given: The settings that list the meters.
    """
    if ONLY_SERIES in meters:
        return meters[ONLY_SERIES]
    described = (f"{quote(name)} in {meter.spec.unit}" for name, meter in meters.items())
    findings.note(f"Power is the sum of {listing(described)}. It is missing wherever one is.")

    # The sum's own settings are those of the meter that depends most on them.
    lead = min(meters.values(), key=_independence)
    zone = lead.own_grid.local_timezone
    own_step = lcm(*(_seconds(meter.own_grid) for meter in meters.values()))
    coarsest = max(meters.values(), key=lambda meter: meter.own_grid.step)
    phase = round(coarsest.own_grid.anchor.timestamp()) % own_step
    own_grid = make_grid(phase, own_step, zone)
    parts = [_on_grid(name, meter, own_grid) for name, meter in meters.items()]
    last_edge = min(
        own_grid.floor(meter.own_grid.edges(meter.last_edge, meter.last_edge)[0])
        for meter in meters.values()
    )

    saved = given.saved_layout
    kept = {
        name: {key: getattr(meter.spec, key) for key in OWN_SETTINGS}
        | {"layout": asdict(meter.layout)}
        for name, meter in meters.items()
    }
    layout = replace(
        lead.layout,
        own_step=saved.own_step if saved else own_step,
        own_phase=saved.own_phase if saved else phase,
        meters=kept,
    )
    step = lcm(*(_seconds(meter.grid) for meter in meters.values()))
    is_one_column = len({meter.spec.power for meter in meters.values()}) == 1
    spec = replace(
        lead.spec,
        power=lead.spec.power if is_one_column else given.power,
        where=given.where,
        step=in_words(step),
    )
    grid = coarse_grid(spec, layout, zone)
    return PlacedSeries(spec, layout, _total(parts), own_grid, grid, last_edge)


def _independence(meter: PlacedSeries) -> tuple[bool, bool]:
    """A sort key: whether a meter can do without `data.label`, and without `data.unit`."""
    return meter.layout.sampling == IRREGULAR, bool(meter.layout.stated["unit"])


def _seconds(grid: Grid) -> int:
    return round(grid.step.total_seconds())


def _on_grid(name: str, meter: PlacedSeries, grid: Grid) -> pd.DataFrame:
    """A meter's values, averaged to the sum's grid if its own is finer."""
    if meter.own_grid == grid:
        return meter.values
    own_step = _seconds(meter.own_grid)
    step = _seconds(grid)
    offset = round((meter.own_grid.anchor - grid.anchor).total_seconds())
    if offset % own_step or step == DAY_SECONDS:
        raise HeliocastError(
            f"The {format_duration(meter.own_grid.step)} intervals of {quote(name)} do not fit "
            "those of the other meters, so they cannot be added. Export all at the same times."
        )
    ends = meter.values.index.to_numpy() * own_step + offset
    groups = meter.values.astype(float).groupby(np.ceil(ends / step).astype(int))
    means = groups.mean().where(groups.count() >= MIN_COVERAGE * step / own_step)
    return means.assign(conflict=groups["conflict"].any())


def _total(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The values added up. A further column is taken from the first meter that has it."""
    by_interval = pd.concat(parts).groupby(level=0)
    return by_interval.first().assign(
        value=by_interval["value"].sum(min_count=len(parts)),
        conflict=by_interval["conflict"].any(),
    )
