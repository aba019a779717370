"""The seasonal ARIMA model."""

import pandas as pd
from layouts import KOLKATA
from runs import pooled, train

from heliocast.core.sun import sun_table


def test_a_season_is_counted_on_the_real_grid(tmp_path):
    edges = pd.date_range("2023-04-01", periods=40 * 24 + 1, freq="1h", tz="UTC")
    frame = pd.DataFrame({"time": edges[1:], "ghi": sun_table(KOLKATA, edges)["clear_sky"]})
    keys = {"model__night": "clock", "model__transforms": [], "model__p": 0, "model__q": 0}
    keys |= {"model__seasonal_p": 0, "model__seasonal_d": 1, "model__seasonal_q": 0}
    train(tmp_path, frame, "sarima", KOLKATA, **keys)
    assert pooled(tmp_path).loc["all", "rmse"] < 3
