"""Each quantile is learned as the level that it names."""

import numpy as np
import pandas as pd
import pytest
from runs import train
from synthetic import MUNICH

from heliocast.core.sun import sun_table

LEVELS = [0.1, 0.5, 0.9]
KEYS = {"horizon": "1h", "quantiles": LEVELS, "split__test_length": "30d"}
HOURS = 120 * 24


def sky_with(index):
    """Hourly GHI with this clear-sky index."""
    edges = pd.date_range("2023-04-01", periods=HOURS + 1, freq="1h", tz="UTC")
    ghi = index * sun_table(MUNICH, edges)["clear_sky"].to_numpy()
    return pd.DataFrame({"time": edges[1:], "ghi": ghi.round(2)})


def daylight(table):
    return table[table["scored"] & (table["clear_sky"] > 200)]


@pytest.mark.parametrize("model", ["mlp", "gbm"])
def test_each_quantile_has_its_share_of_skewed_values_below_it(model, tmp_path):
    index = 0.2 + 0.8 * np.random.default_rng(0).beta(1.5, 3, HOURS)
    table = daylight(train(tmp_path, sky_with(index), model, trainer__max_epochs=6, **KEYS))
    shares = [(table["observed"] < table[name]).mean() for name in ("q10", "q50", "q90")]
    assert shares == pytest.approx(LEVELS, abs=0.07)


def test_a_networks_range_is_narrow_in_steady_weather_and_wide_under_broken_cloud(tmp_path):
    """Calibration can widen all ranges alike, but only the loss can teach which to widen."""
    broken = np.arange(HOURS) // (5 * 24) % 2 == 1
    swing = np.where(broken, 0.4, 0.05) * np.random.default_rng(0).uniform(-1, 1, HOURS)
    frame = sky_with(0.6 + swing).assign(wind=2.0 + 6 * broken)
    keys = {"data__past": ["wind"], "trainer__max_epochs": 6, **KEYS}
    table = daylight(train(tmp_path, frame, "mlp", **keys))
    width = (table["q90"] - table["q10"]) / table["clear_sky"]
    under_broken_cloud = table["end"].isin(frame["time"][broken])
    # The true ranges are 0.08 and 0.64 of the clear sky.
    assert width[~under_broken_cloud].median() < 0.2
    assert width[under_broken_cloud].median() > 0.5
