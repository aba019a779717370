"""Refitting through the test period."""

import numpy as np
import pandas as pd
import pytest
from runs import train
from synthetic import weather

from heliocast.core.errors import HeliocastError

START = pd.Timestamp("2023-04-25T00:00Z")
DAY = pd.Timedelta("1D")
ROLLING = {"split__test_start": START.isoformat(), "split__refit_every": "6d"}
VALUES = ["issue_time", "end", "forecast", "reference", "fallback"]
WINDOWS = pytest.mark.parametrize("window", [{}, {"split__train_length": "12d"}])


def between(table, start, end):
    return table[table["issue_time"].between(start, end, "left")].reset_index(drop=True)


@WINDOWS
def test_each_stretch_equals_a_run_of_its_own(window, tmp_path):
    rolled = train(tmp_path / "rolled", weather(), "ar", **ROLLING, **window)
    once = train(tmp_path / "once", weather(), "ar", split__test_start=START.isoformat(), **window)
    assert rolled[["issue_time", "end"]].equals(once[["issue_time", "end"]])
    assert not np.allclose(rolled["forecast"], once["forecast"], atol=0.1)
    for start in (START, START + 6 * DAY, START + 12 * DAY):
        own = train(tmp_path, weather(), "ar", split__test_start=start.isoformat(), **window)
        pd.testing.assert_frame_equal(
            *(between(table, start, start + 6 * DAY)[VALUES] for table in (rolled, own))
        )


@WINDOWS
@pytest.mark.parametrize("model", ["ar", "mlp"])
def test_no_refit_sees_the_future(model, window, tmp_path):
    keys = ROLLING | window | {"quantiles": [0.1, 0.9]}
    frame = weather(days=35)
    whole = train(tmp_path, frame, model, **keys)
    for cut in (START + 6 * DAY, START + 8.5 * DAY):  # at a refit, and between two
        dimmed = frame.assign(ghi=frame["ghi"].mask(frame["time"] > cut, frame["ghi"] / 2))
        again = train(tmp_path, dimmed, model, **keys)
        known = whole["issue_time"] <= cut
        columns = [*VALUES, "q10", "q90"]
        pd.testing.assert_frame_equal(again.loc[known, columns], whole.loc[known, columns])
        assert not np.allclose(again["forecast"], whole["forecast"], atol=1)


def test_a_sliding_history_forgets_and_an_expanding_one_does_not(tmp_path):
    frame = weather()
    dimmed = frame.assign(ghi=frame["ghi"].mask(frame["time"] < START - 5 * DAY, frame["ghi"] / 2))

    def last_fits_agree(**window):
        tables = [train(tmp_path, each, "cliper", **ROLLING, **window) for each in (frame, dimmed)]
        first, second = (between(table, START + 12 * DAY, START + 18 * DAY) for table in tables)
        return np.allclose(first["forecast"], second["forecast"])

    assert last_fits_agree(split__train_length="12d") and not last_fits_agree()


@pytest.mark.parametrize("model", ["ar", "mlp"])
def test_an_outage_longer_than_the_history_still_gives_every_forecast(model, tmp_path):
    frame = weather(days=45)
    frame = frame[~frame["time"].between(START + DAY, START + 13 * DAY)]
    table = train(tmp_path, frame, model, **ROLLING, split__train_length="8d", quantiles=[0.5])
    assert table["issue_time"].nunique() == 21 * 24 + 1
    assert np.isfinite(table[["forecast", "reference", "q50"]]).all(axis=None)


def test_stretches_without_an_issue_time_do_no_harm(tmp_path):
    keys = ROLLING | {"split__refit_every": "12h", "split__test_length": "2d"}
    table = train(tmp_path, weather(), "ar", **keys, issue_at="09:00", quantiles=[0.5])
    assert table["issue_time"].nunique() == 2


def test_too_many_refits_are_refused(tmp_path):
    with pytest.raises(HeliocastError, match="1,000"):
        train(tmp_path, weather(), **ROLLING | {"split__refit_every": "1min"})
