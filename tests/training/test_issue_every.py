"""The two keys for costly models: `issue_every` and `calibrate`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from runs import QUICK, pooled, train
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast.core.errors import HeliocastError

FRAME = weather(start="2023-02-20", days=45)  # the clocks change in the test period
LEVELS = {"quantiles": [0.1, 0.9]}


@dataclass(kw_only=True, eq=False)
class Band(heliocast.Model):
    """An index of 0.5, in a range from 0.4 to 0.7. It counts the forecasts that it makes."""

    learns = False
    fades = False
    issued = 0

    def predict(self, batch):
        Band.issued += len(batch)
        return np.tile([0.5, 0.4, 0.7], (len(batch), batch.leads, 1))


def band_run(folder, **settings):
    Band.issued = 0
    settings = QUICK | LEVELS | settings
    return heliocast.train(FRAME, Band, settings=settings, folder=folder, **site_keys(MUNICH))


def gaps(table):
    return set(table["issue_time"].drop_duplicates().diff().dropna())


def test_fewer_issue_times_give_the_same_forecasts(tmp_path):
    every = train(tmp_path / "every", FRAME, "ar")
    some = train(tmp_path / "some", FRAME, "ar", issue_every="6h")
    expected = every[every["issue_time"].dt.hour % 6 == 0].reset_index(drop=True)
    columns = ["issue_time", "end", "forecast", "observed"]
    pd.testing.assert_frame_equal(some[columns], expected[columns])
    scored = [pooled(tmp_path / name, "validation").loc["all", "n"] for name in ("every", "some")]
    assert scored[0] / scored[1] == pytest.approx(6, rel=0.2)
    at = pd.Timestamp("2023-04-01T10:00Z")  # the saved model forecasts at any time
    assert set(heliocast.load(tmp_path / "some").forecast(FRAME, at=at)["issue_time"]) == {at}


def test_with_issue_at_it_counts_local_days(tmp_path):
    table = train(tmp_path, FRAME, issue_at="00:00", horizon="24h", issue_every="3d")
    local = table["issue_time"].dt.tz_convert(MUNICH.local_timezone).dt.tz_localize(None)
    assert gaps(table.assign(issue_time=local)) == {pd.Timedelta(days=3)}


def test_it_spares_the_calibration_too(tmp_path):
    band_run(tmp_path / "every")
    everywhere = Band.issued
    table = band_run(tmp_path / "some", issue_every="7h").forecasts
    assert gaps(table) == {pd.Timedelta(hours=7)}
    assert everywhere / Band.issued == pytest.approx(7, rel=0.1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"issue_every": "90min"}, "Use issue_every=2h"),
        ({"issue_every": "6h", "issue_at": "10:00"}, "Use issue_every=1d"),
        ({"issue_every": "9000d"}, "shorten issue_every"),
        ({"issue_every": "often"}, "issue_every"),
        ({"calibrate": "never"}, "true or false"),
    ],
)
def test_a_wrong_value_is_refused(tmp_path, keys, message):
    with pytest.raises(HeliocastError, match=message):
        train(tmp_path, FRAME, **keys)


def test_without_calibration_the_quantiles_are_the_models_own(tmp_path):
    def indices(table):
        table = table[table["clear_sky"] > 100]
        return table[["q10", "q90"]].div(table["clear_sky"], axis=0).to_numpy()

    table = band_run(tmp_path / "own", calibrate=False).forecasts
    live = heliocast.load(tmp_path / "own").forecast(FRAME, at="2023-04-01T10:00Z")
    assert np.allclose(indices(table), [0.4, 0.7]) and np.allclose(indices(live), [0.4, 0.7])
    assert "no quantiles of its own" not in (tmp_path / "own/train.log").read_text()
    assert indices(band_run(tmp_path / "calibrated").forecasts)[:, 1].mean() > 0.9


def test_a_model_without_quantiles_says_so(tmp_path):
    table = train(tmp_path, FRAME, "persistence", calibrate=False, **LEVELS).query("scored")
    assert (table["q90"] > table["q10"]).all()
    assert "no quantiles of its own" in (tmp_path / "train.log").read_text()
