"""The contract of every model with a meter, weather forecasts and late measurements."""

import numpy as np
import pandas as pd
import pytest
from runs import MODELS, train
from synthetic import weather
from weather_runs import forecast_runs

import heliocast

DAYS = 30
CUT = pd.Timestamp("2023-04-27T09:00Z")
DELAY = pd.Timedelta("2h")
VALUES = ["forecast", "q10", "q90", "reference", "fallback", "nwp", "nwp_age_minutes", "basis"]
KEYS = {"data__power": "power", "data__unit": "kW", "data__delay": "2h", "quantiles": [0.1, 0.9]}
QUICK = {
    "lasso": {"model__alpha": 0.01},
    "svr": {"model__gamma": 0.1, "model__cost": 1, "model__epsilon": 0.1},
    "gp": {"model__inducing_points": 20},
    "gbm": {"model__trees": 10, "model__leaf_examples": 10},
    "best": {"model__members": ["lstm", "ar"], "model__weights": None},
    "sdp": {"model__days": 5},
    "tsknn": {"model__days": 5},
    "tsknn_ro": {"model__days": 5},
    "sarima": {"model__seasonal_q": 0},
}


def meter():
    frame = weather(days=DAYS)
    return frame.assign(power=frame.pop("ghi") / 200)


def archive():
    runs = forecast_runs(days=DAYS, every="6h", hours=30)
    runs["temp_air"] = 10 + runs["ghi"] / 50
    runs["available_time"] = runs["issue_time"] + pd.Timedelta("4h")
    # The later hours of each run arrive later still.
    far = runs["time"] - runs["issue_time"] > pd.Timedelta("7h")
    return runs.assign(available_time=runs["available_time"] + far.astype(int) * pd.Timedelta("3h"))


def backtest(folder, model, frame, runs):
    folder.mkdir()
    runs.to_csv(folder / "nwp.csv", index=False)
    keys = KEYS | QUICK.get(model, {}) | {"data__nwp": str(folder / "nwp.csv")}
    return train(folder, frame, model, split__test_start="2023-04-25T00:00Z", **keys)


@pytest.mark.parametrize("model", [*MODELS, "nwp"])
def test_nothing_that_arrives_later_matters_and_live_repeats_the_backtest(model, tmp_path):
    frame, runs = meter(), archive()
    table = backtest(tmp_path / "whole", model, frame, runs)
    values = table[["forecast", "q10", "q90"]].to_numpy()
    assert np.isfinite(values).all() and values.min() == 0 and 2 < values.max() < 7
    assert (table["q10"] <= table["q90"]).all() and set(table["unit"]) == {"kW"}
    assert table.loc[table["scored"], "fallback"].mean() < 0.25

    frame.loc[frame["time"] > CUT - DELAY, "power"] *= 0.7
    late = runs["available_time"] > CUT
    runs.loc[late, ["ghi", "temp_air"]] *= 0.7
    again = backtest(tmp_path / "altered", model, frame, runs)
    known = table["issue_time"] <= CUT
    pd.testing.assert_frame_equal(again.loc[known, VALUES], table.loc[known, VALUES], atol=1e-6)
    assert not np.allclose(again["nwp"], table["nwp"])

    files = tmp_path / "altered"
    live = heliocast.load(tmp_path / "whole").forecast(
        files / "site.csv", nwp=files / "nwp.csv", at=CUT
    )
    expected = table.loc[table["issue_time"] == CUT, VALUES].reset_index(drop=True)
    pd.testing.assert_frame_equal(live[VALUES], expected, atol=1e-4, rtol=0)
