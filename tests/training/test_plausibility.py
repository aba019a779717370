"""A run whose data or scores are absurd does not end as a success, and a poor model's does."""

import json

import pandas as pd
import pytest
from loading import load
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast.core.errors import HeliocastError
from heliocast.training import plausibility

SUN = weather(days=20, step="15min")
METER = pd.DataFrame({"time": SUN["time"], "pac": SUN["ghi"] / 150})


def train(table, folder):
    keys = {"power": "pac", "counter": False, "settings": {"figures": False}, **site_keys(MUNICH)}
    return heliocast.train(table, "persistence", folder=folder, **keys)


@pytest.mark.parametrize(
    "table, cause",
    [
        (METER.assign(pac=METER["pac"] * 3.6e6), "data.unit"),
        (METER.assign(pac=METER["pac"].where(~(SUN.index % 96).isin(range(21, 80)))), "daylight"),
    ],
)
def test_absurd_data(tmp_path, table, cause):
    with pytest.raises(HeliocastError, match=f"absurd.*{cause}"):
        train(table, tmp_path / "run")


def test_absurd_scores_fail_the_run_and_save_no_model(tmp_path, monkeypatch):
    monkeypatch.setattr(plausibility, "MAX_ERROR_PEAKS", 0.01)
    with pytest.raises(HeliocastError, match="scores are absurd"):
        train(METER, tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["status"] == "failed"
    assert not (tmp_path / "model").exists()


def test_only_an_error_that_the_reference_shares_is_absurd():
    sites = [load(METER, power="pac")]
    row = {"site": "all", "lead_minutes": "all", "split": "test", "rmse": 5.0, "nrmse": 30.0}
    plausibility.require_plausible_scores(pd.DataFrame([row | {"skill": -40.0}]), sites)
    with pytest.raises(HeliocastError, match="3,000 % of the mean"):
        plausibility.require_plausible_scores(pd.DataFrame([row | {"skill": 0.1}]), sites)
