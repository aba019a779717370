import numpy as np
import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.data.tables.numbers import parse_numbers
from heliocast.data.tables.timestamps import find_zone, parse_clock, parse_dates, parse_offset
from heliocast.data.tables.units import find_unit


@pytest.mark.parametrize(
    "cells, values",
    [
        (["1,023.5", "12.5"], [1023.5, 12.5]),
        (["1.023,5", ",7"], [1023.5, 0.7]),
        (["1,023", "987"], [1023, 987]),
        (["1.023", "987"], [1023, 987]),
        (["1,023", "0,5"], [1.023, 0.5]),
        (["1.023", "987", "0.25"], [1.023, 987, 0.25]),
        (["1\u00a0023,5", "−2", "1'023", "5e2", "１２"], [1023.5, -2, 1023, 500, 12]),
        (["1\u00a0325\u00a0617,0", "1 000 000", "2'500'000"], [1_325_617, 1e6, 2.5e6]),
        (["", "n/a", "word", "٣"], [np.nan] * 4),
    ],
)
def test_numbers(cells, values):
    np.testing.assert_array_equal(parse_numbers(pd.Series(cells))[0], values)


def test_a_lone_number_follows_the_mark_learned_earlier():
    assert parse_numbers(pd.Series(["1,023"]), ",")[0] == [1.023]
    assert parse_numbers(pd.Series(["1,023"]), ".")[0] == [1023]


def test_mixed_decimal_marks_leave_a_thousand_ambiguous():
    with pytest.raises(HeliocastError, match="ambiguous"):
        parse_numbers(pd.Series(["1,023", "0,5", "0.5"]))


@pytest.mark.parametrize(
    "text, hours",
    [("12:00 AM", 0), ("12:30 p.m.", 12.5), ("24:00", 24), ("0930 UTC", 9.5), ("9h15", 9.25)],
)
def test_clock(text, hours):
    assert parse_clock(text)[0] == 3600 * hours


@pytest.mark.parametrize("text", ["24:01", "13:00 PM", "9:60", "noon"])
def test_no_clock(text):
    assert parse_clock(text) is None


@pytest.mark.parametrize("text", ["3. März 2021", "Mar 3rd, 2021", "2021年3月3日", "03/03/21"])
def test_date(text):
    assert parse_dates([text], None)[0][0] == np.datetime64("2021-03-03")


@pytest.mark.parametrize(
    "text, unit",
    [
        ("ghi_wm2", "W/m2"),
        ("GHI [W m-2]", "W/m2"),
        ("ghi_mj_m2", "MJ/m2"),
        ("日射量(MJ/㎡)", "MJ/m2"),
        ("kW-hr/m^2/day", "kWh/m2"),
        ("Radiation (Kj/mÂ²)", "kJ/m2"),
        ("temp_2m", None),
    ],
)
def test_unit(text, unit):
    assert find_unit(text) == unit


@pytest.mark.parametrize(
    "text, zone",
    [
        ("Date Time, GMT-05:00", "UTC-05:00"),
        ("time_utc", "UTC"),
        ("Time (UTC+5:30)", "UTC+05:30"),
        ("time (Europe/Oslo)", "Europe/Oslo"),
        ("Timestamp", None),
    ],
)
def test_zone_in_a_name(text, zone):
    assert find_zone(text) == zone


def test_the_given_zone_decides_an_abbreviation():
    assert (parse_offset("CST"), parse_offset("CST", "Asia/Shanghai")) == (-6, 8)
