"""What a file says of its zone, label and unit, and whether that or a key counts."""

import re
from dataclasses import replace
from typing import Any

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import Findings
from heliocast.data.reading.documents import Document
from heliocast.data.reading.providers import SOLAR_ZONE
from heliocast.data.reading.units import (
    IRRADIANCE_UNITS,
    LIGHT_UNITS,
    METER_UNITS,
    find_meter_unit,
    find_unit,
    is_energy,
)
from heliocast.data.reading.vocabulary import described_label, is_instant_name, stated_label
from heliocast.data.reading.zones import find_zone, offsets, standard_zone


def statements_of(
    document: Document,
    source: Source,
    time: list[int],
    value: int,
    has_clock: bool = True,
    unit_in_rows: str = "",
) -> dict[str, Any]:
    """The `timezone`, `label` and `unit` that the file states for these columns, or None."""
    return {
        "timezone": stated_timezone(document, time, source.longitude),
        "label": _stated_label(document, time, value, has_clock),
        "unit": stated_unit(document, value, bool(source.power), unit_in_rows),
    }


def stated_unit(document: Document, column: int, is_power: bool, in_rows: str = "") -> str | None:
    """The unit in the column's name, under it, beside it or in a note; else the provider's."""
    table = document.table
    texts = [table.describe(column), in_rows, *table.notes(table.names[column])]
    found = [(is_power and find_meter_unit(text)) or find_unit(text) for text in texts]
    return next(filter(None, found), None if is_power else document.provider.unit)


def stated_timezone(document: Document, time: list[int], longitude: float | None) -> str | None:
    named = find_zone(" ".join(map(document.table.describe, time)))
    zone = named or document.timezone or document.provider.timezone
    if zone == SOLAR_ZONE:
        return standard_zone(document.place.get("longitude", longitude or 0))
    return zone or find_zone(_notes(document, time))


def _stated_label(document: Document, time: list[int], value: int, has_clock: bool) -> str | None:
    names = document.table.names
    if named := next(filter(None, (stated_label(names[n]) for n in time)), None):
        return named
    if not has_clock:
        return None
    if is_instant_name(names[value]):
        return "middle"
    return document.provider.label or described_label(_notes(document, time))


def _notes(document: Document, time: list[int]) -> str:
    """The notes on the time columns. One with a date in it is about the export."""
    table = document.table
    lines = [line for n in time for line in table.notes(table.names[n])]
    return " ".join(line for line in lines if not re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", line))


def settle(
    source: Source, stated: dict[str, Any], before: dict[str, Any] | None, findings: Findings
) -> Source:
    """A key wins over the file, unless the file says other than the one that the key was for.

    `before` is what the training file stated.
    """
    settled = {}
    for key, said in stated.items():
        given = getattr(source, key)
        changed = before is not None and before[key] != said
        settled[key] = said if said and (changed or not given) else given
        if said and given and before is None and not _same(key, said, given):
            say = findings.note if key == "label" else findings.warn
            say(f"data.{key}={given} is used as given, though the file suggests {said}.")
    return _with_unit(replace(source, **settled), findings)


def _same(key: str, said: str, given: str) -> bool:
    if key == "timezone":
        return set(offsets(said).values()) == set(offsets(given).values())
    return said == given


def _with_unit(source: Source, findings: Findings) -> Source:
    """Refuse a unit that does not fit the target. A meter without one is read in kW or kWh."""
    unit, known = source.unit, METER_UNITS if source.power else IRRADIANCE_UNITS
    if unit in METER_UNITS and not source.power:
        raise HeliocastError(
            f"data.unit={unit} is the unit of a meter. Name the meter's column with data.power, "
            "or give a unit of irradiance, such as W/m2."
        )
    if unit in LIGHT_UNITS:
        raise HeliocastError(
            f"The column is in {unit}, which measures only visible light. Choose a column of "
            "irradiance with data.ghi, or give data.unit=W/m2 and your own factor as data.scale."
        )
    if unit and unit not in known:
        raise HeliocastError(
            f"The {'power' if source.power else 'GHI'} is in {unit}. Give data.unit, one of "
            f"{', '.join(known)}, and the factor that converts to it as data.scale."
        )
    if unit is None and source.power:
        unit = "kWh" if source.counter else "kW"
        findings.warn(
            f"The file does not state the meter's unit, so it is read as {unit}. "
            f"Give data.unit, one of {', '.join(known)}."
        )
    if source.counter and not is_energy(unit or ""):
        raise HeliocastError(
            "data.counter=true is for a running sum of energy. Give its unit with data.unit, "
            f"one of {', '.join(filter(is_energy, known))}."
        )
    return replace(source, unit=unit)
