"""`score.gate`: contenders that issue at different times, compared on what could have been bid."""

import numpy as np
import pandas as pd
import pytest

from heliocast.core.errors import HeliocastError
from heliocast.report.comparison.compare import compare
from heliocast.report.comparison.forecast_files import read_forecasts

ZONE = "Europe/Berlin"
DAYS = pd.date_range("2024-03-25", periods=12)  # the clocks go forward on the 31st
OBSERVED = 5000.0  # kW


def forecasts(errors):
    """Two days ahead, issued daily at each local time of `errors`, and wrong by its value."""
    tables = []
    for clock, error in errors.items():
        for issue in (DAYS + pd.Timedelta(f"{clock}:00")).tz_localize(ZONE).tz_convert("UTC"):
            ends = pd.date_range(issue.ceil("h"), periods=49, freq="h")[1:]
            tables.append(pd.DataFrame({"issue_time": issue, "end": ends, "error": error}))
    table = pd.concat(tables)
    return table.assign(forecast=OBSERVED + table.pop("error"), observed=OBSERVED, unit="kW")


@pytest.fixture
def files(tmp_path):
    forecasts({"11:00": 100, "12:00": 0}).to_csv(tmp_path / "ours.csv", index=False)
    vendor = forecasts({"04:30": 900, "10:30": 300, "11:30": 0}).drop(columns="observed")
    vendor = vendor.assign(forecast=vendor["forecast"] / 1000, unit="MW")
    vendor.to_csv(tmp_path / "vendor.csv", index=False)
    return [str(tmp_path / "ours.csv"), str(tmp_path / "vendor.csv")]


def test_the_last_forecast_by_the_local_gate_counts_for_the_next_day(files):
    board = compare(files, ZONE, gate="11:00").tables["leaderboard"].set_index("run")
    # The last morning is reached only from two days before, when the exact ones were in time.
    last_day = 12
    next_days = 24 * len(DAYS) - 1
    assert board["n"].tolist() == [next_days + last_day] * 2
    expected = np.array([100, 300]) * next_days / (next_days + last_day)
    np.testing.assert_allclose(board.loc[["ours", "vendor"], "mae"], expected)


def test_without_a_gate_the_error_names_it(files):
    with pytest.raises(HeliocastError, match=r"score\.gate=11:00"):
        compare(files, ZONE)
    with pytest.raises(HeliocastError, match=r"score\.gate=noon is not a clock time"):
        compare(files, ZONE, gate="noon")


def test_a_contender_that_is_always_late_is_left_out(files, tmp_path):
    late = forecasts({"13:00": 0})
    late = late[late["end"] - late["issue_time"] < pd.Timedelta("30h")]
    late.to_csv(tmp_path / "late.csv", index=False)
    left_out = compare([*files, str(tmp_path / "late.csv")], ZONE, gate="11:00").tables["left_out"]
    assert left_out["run"].tolist() == ["late"] and "score.gate" in left_out["reason"][0]
    with pytest.raises(HeliocastError, match=r"late: .* issued by score\.gate"):
        compare([files[1], str(tmp_path / "late.csv")], ZONE, gate="11:00")


def test_a_table_of_another_site_is_told_the_name_that_it_needs(tmp_path):
    for name, site in {"ours": "all", "vendor": "fleet"}.items():
        forecasts({"11:00": 0}).assign(site=site).to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(HeliocastError, match="no site in common with them, and would need all"):
        compare([str(tmp_path / "ours.csv"), str(tmp_path / "vendor.csv")], ZONE, gate="11:00")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("heading", "unit"), [("forecast", "MW"), ("forecast_mw", None), ("Forecast (MW)", "MW")]
)
def test_megawatts_are_converted_once(tmp_path, suffix, heading, unit):
    table = forecasts({"11:00": 0})[["issue_time", "end"]].assign(**{heading: 5.0, "q90": 6.0})
    table = table.assign(unit=unit) if unit else table
    getattr(table, f"to_{suffix}")(tmp_path / f"vendor.{suffix}", index=False)
    rows = read_forecasts(tmp_path / f"vendor.{suffix}")["vendor"]
    assert (rows.unit, *set(rows.columns["forecast"]), *set(rows.columns["q90"])) == (
        "kW",
        5e3,
        6e3,
    )
