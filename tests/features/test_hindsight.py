"""Neither a fit nor a forecast knows of a fault before the measurements have shown it."""

import pandas as pd
import pytest
from failing import failed
from loading import by_end, load
from runs import train
from synthetic import site_keys, weather

import heliocast

TEST_START = pd.Timestamp("2023-05-03T11:00Z")
FAULT_START = pd.Timestamp("2023-04-20T09:00Z")


def test_a_fit_learns_the_same_whether_or_not_its_last_values_prove_stuck_later(tmp_path):
    sound, first = weather(), TEST_START - pd.Timedelta("3h")
    lasts = {"recovers": TEST_START, "stays stuck": TEST_START + pd.Timedelta("2D")}
    flags, forecasts = [], []
    for name, last in lasts.items():
        folder = tmp_path / name
        frame = failed(sound, "stuck", first, last)
        train(folder, frame, "ar", split__test_start=TEST_START.isoformat())
        read = heliocast.read(folder / "site.csv", **site_keys())
        flags.append(read.set_index("end")["flag"][TEST_START])
        forecasts.append(heliocast.load(folder).forecast(sound, at=first)["forecast"])
    assert flags == ["", "stuck"]
    pd.testing.assert_series_equal(*forecasts, check_exact=True)


@pytest.mark.parametrize("step", ["1min", "10min"])
@pytest.mark.parametrize("fault", ["dead", 0.1, "early"])
def test_a_value_is_withheld_only_for_what_was_measured_by_its_end(fault, step):
    """Faults are judged on means over longer intervals, each known only once it has ended."""
    sound = weather(days=28, step=step)
    lasting = by_end(load(failed(sound, fault, FAULT_START)))
    first_withheld = lasting.index[lasting.isna()][0]
    assert first_withheld > FAULT_START

    # Had the sensor recovered or gone silent just then, all so far would have looked the same.
    recovered = failed(sound, fault, FAULT_START, first_withheld)
    for frame in (recovered, recovered[recovered["time"] <= first_withheld]):
        inputs = by_end(load(frame))
        pd.testing.assert_series_equal(inputs[:first_withheld], lasting[:first_withheld])
