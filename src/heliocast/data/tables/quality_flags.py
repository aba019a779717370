"""Blanking the values that a provider marks as bad, by a quality flag or a missing-value code.

A provider's function, such as `noaa`, gives the `Rule` for a column of its files. `screened`
applies such a function to a table.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.data.findings import Findings
from heliocast.data.tables.numbers import parse_numbers
from heliocast.data.tables.table import Table
from heliocast.data.tables.vocabulary import is_time_name

# The missing-value codes of the EnergyPlus weather data dictionary, with pvlib's column names.
EPW_MISSING = {
    99.9: ("temp_air", "temp_dew"),
    999: (
        *("relative_humidity", "wind_direction", "wind_speed", "precipitable_water", "snow_depth"),
        *("albedo", "liquid_precipitation_depth"),
    ),
    99: (
        *("total_sky_cover", "opaque_sky_cover", "days_since_last_snowfall"),
        "liquid_precipitation_quantity",
    ),
    0.999: ("aerosol_optical_depth",),
    9999: ("etr", "etrn", "ghi_infrared", "ghi", "dni", "dhi", "zenith_luminance", "visibility"),
    99_999: ("ceiling_height",),
    999_999: (
        "atmospheric_pressure",
        "global_hor_illum",
        "direct_normal_illum",
        "diffuse_horizontal_illum",
    ),
}
JMA_QUALITY = "品質情報"
JMA_LOWEST_USABLE = 5  # 8 is normal and 5 nearly so; 4 lacks samples, 2 is doubted, 1 is missing
JMA_SUFFIXES = "+-) "  # cloud cover of 0+ and 10-, and a value that is nearly normal
KNMI_VARIABLE_WIND = 990


@dataclass(frozen=True)
class Rule:
    """A value is missing where `is_bad` holds for the number in `column`: its flag, or itself.

    `suffixes` are marks that may follow a value.
    """

    column: int
    is_bad: Callable[[np.ndarray], np.ndarray]
    suffixes: str = ""


Rules = Callable[[Table, int], Rule | None]


def noaa(table: Table, column: int) -> Rule | None:
    """In SURFRAD and SOLRAD, any flag but 0 means that the value failed a check."""
    flag = f"{table.names[column]}_flag"
    return Rule(table.names.index(flag), lambda code: code > 0) if flag in table.names else None


def epw_quality(table: Table, column: int) -> Rule | None:
    """In an EnergyPlus weather file, each column has its own missing-value code."""
    codes = [code for code, names in EPW_MISSING.items() if table.names[column] in names]
    return Rule(column, lambda value: np.isin(value, codes)) if codes else None


def jma(table: Table, column: int) -> Rule | None:
    """In a JMA file, a variable's columns share its name. The first marked as quality is a flag."""
    if is_time_name(table.names[column]):
        return None
    for other in range(column + 1, len(table.names)):
        if table.names[other] != table.names[column]:
            break
        if JMA_QUALITY in table.describe(other):
            return Rule(other, lambda code: code < JMA_LOWEST_USABLE, JMA_SUFFIXES)
    return Rule(column, np.isinf, JMA_SUFFIXES)


def knmi(table: Table, column: int) -> Rule | None:
    """KNMI writes a variable wind as the direction 990."""
    is_direction = table.names[column] == "DD"
    return Rule(column, lambda value: value == KNMI_VARIABLE_WIND) if is_direction else None


def screened(table: Table, rules: Rules, findings: Findings) -> Table:
    """The table without the values that its provider marks as bad."""

    def read(columns: Sequence[int]) -> dict[int, pd.Series]:
        found = {column: rule for column in columns if (rule := rules(table, column))}
        cells = table.read([*columns, *(rule.column for rule in found.values())])
        kept = {column: cells[column] for column in columns}
        for column, rule in found.items():
            bad = rule.is_bad(parse_numbers(cells[rule.column])[0])
            lost = bad & kept[column].notna() & kept[column].ne("")
            name = table.names[column]
            findings.count(f"values in {name} that the provider marks as bad dropped", lost.sum())
            kept[column] = kept[column].mask(bad)
            if rule.suffixes:
                kept[column] = kept[column].astype("str").str.rstrip(rule.suffixes)
        return kept

    return replace(table, read=read)
