"""The contract with a plant that halves, goes down and is reported: its state sees no future."""

import pandas as pd
import pytest
from failing import failed, meter
from runs import train
from synthetic import weather
from weather_runs import forecast_runs

DAYS = 45
HOUR = pd.Timedelta("1h")
HALVED = pd.Timestamp("2023-04-26T00:00Z")
DOWN = pd.Timestamp("2023-05-10T08:00Z")
VALUES = ["forecast", "q10", "q90", "reference", "capacity", "clear_sky", "fallback"]
TOTALS = ["forecast", "q10", "q90", "measured", "remaining"]
KEYS = {"data__power": "power", "data__unit": "kW", "data__delay": "1h", "data__nwp_delay": "5h"}
TASK = {"quantiles": [0.1, 0.9], "horizon": "24h", "split__test_start": "2023-04-25T00:00Z"}
MODELS = {"lstm": {"model__dense_units": 8, "model__lstm_units": 4}, "pretrained": {}}


def backtest(folder, model, frame, runs, events):
    folder.mkdir()
    runs.to_csv(folder / "nwp.csv", index=False)
    (folder / "events.csv").write_text(f"start,end,available,known_at\n{events}")
    files = {"data__nwp": str(folder / "nwp.csv"), "data__events": str(folder / "events.csv")}
    table = train(folder, frame, model, **KEYS, **TASK, **MODELS[model], **files)
    return table, pd.read_parquet(folder / "totals.parquet")


@pytest.mark.parametrize("model", MODELS)
def test_no_later_reading_run_or_report_changes_the_state(model, tmp_path):
    plant = failed(failed(meter(weather(days=DAYS)), 0.5, HALVED), 0, DOWN)
    runs = forecast_runs(days=DAYS, every="12h", hours=48, skill=0.9)
    whole = backtest(tmp_path / "whole", model, plant, runs, "")

    # Hindsight would know by now whether the zeros are a long outage, and what the owner says.
    cut = DOWN + 4 * HOUR
    recovered = plant.assign(power=plant["power"].mask(plant["time"] > cut - HOUR, None))
    recovered = recovered.fillna(2 * meter(weather(days=DAYS))[["power"]])
    dull = runs.assign(ghi=runs["ghi"].mask(runs["issue_time"] > cut - 5 * HOUR, runs["ghi"] / 2))
    report = f"{DOWN.isoformat()},{cut.isoformat()},0,{(cut + HOUR).isoformat()}"
    altered = backtest(tmp_path / "altered", model, recovered, dull, report)

    capacity = whole[0].groupby("issue_time")["capacity"].first()
    assert capacity[:DOWN].between(0.3, 0.7).any() and capacity[cut] < 0.5
    for first, second, columns in zip(whole, altered, (VALUES, TOTALS), strict=True):
        known = first["issue_time"] <= cut
        pd.testing.assert_frame_equal(second[columns][known], first[columns][known], atol=1e-6)
        assert not second["forecast"].equals(first["forecast"])
