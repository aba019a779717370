"""The contract of every model, on each layout that a run can have."""

import numpy as np
import pandas as pd
import pytest
from layouts import LAYOUTS

VALUES = ["forecast", "q10", "q90", "reference", "fallback"]
TINY = {
    "lstm": {"model.dense_units": 8, "model.lstm_units": 4},
    "gbm": {"model.trees": 5, "model.leaf_examples": 5},
    "lasso": {"model.alpha": 0.01},
}


@pytest.mark.parametrize("model", TINY)
@pytest.mark.parametrize("name", LAYOUTS)
def test_the_future_changes_nothing_and_live_repeats_the_backtest(name, model, tmp_path):
    layout = LAYOUTS[name]
    frames = layout.frames()
    last = frames[layout.sites[0].name]["time"].max()
    start = last - pd.Timedelta(days=6)
    settings = {"quantiles": [0.1, 0.9], "split.test_start": start.isoformat(), **TINY[model]}
    run = layout.train(tmp_path / "whole", model, frames, settings)
    table = run.forecasts
    assert np.isfinite(table[VALUES[:-1]]).all().all() and (table["q10"] <= table["q90"]).all()
    lit = table.loc[table["scored"] & (table["clear_sky"] > 200), "issue_time"]
    cut = lit[lit >= start + pd.Timedelta("27h")].min()

    for frame in frames.values():
        frame.loc[frame["time"] > cut, layout.column] /= 2
        if "sky" in frame:
            frame.loc[frame["time"] > cut, "sky"] = "hail"
    again = layout.train(tmp_path / "altered", model, frames, settings).forecasts
    before = table["issue_time"] <= cut
    pd.testing.assert_frame_equal(
        again.loc[before, VALUES], table.loc[before, VALUES], atol=1e-3, rtol=0
    )
    for site in frames:
        keys = {"site": site, **layout.weather_runs(tmp_path / "altered")}
        live = run.forecaster.forecast(tmp_path / f"altered/{site}.csv", at=cut, **keys)
        expected = table[(table["issue_time"] == cut) & (table["site"] == site)]
        pd.testing.assert_frame_equal(
            live[VALUES], expected[VALUES].reset_index(drop=True), atol=0.01, rtol=0
        )
