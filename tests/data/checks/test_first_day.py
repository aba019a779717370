"""A meter's file may begin at any time of day."""

import pandas as pd
import pytest
from synthetic import site_keys, weather

import heliocast


@pytest.mark.parametrize("minutes_before_dark", [0, 15, 30, 45, 60, 120])
def test_a_file_that_begins_at_dusk_is_not_taken_for_a_change_of_unit(
    tmp_path, minutes_before_dark
):
    frame = weather(days=30, step="15min").rename(columns={"ghi": "power"})
    last_light = frame[:96].query("power > 0")["time"].iloc[-1]
    frame = frame[frame["time"] >= last_light - pd.Timedelta(minutes=minutes_before_dark)]
    frame.to_csv(tmp_path / "meter.csv", index=False)
    series = heliocast.read(tmp_path / "meter.csv", power="power", unit="W", **site_keys())
    assert not (series["flag"] == "scale").any()
