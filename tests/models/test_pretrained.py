import numpy as np
import pandas as pd
import pytest
from runs import pooled, train
from synthetic import site_keys, weather

import heliocast
from heliocast.cli.main import main
from heliocast.models.pretrained import FOLDER

AT = pd.Timestamp("2023-05-08T11:00Z")


def test_the_weights_stay_under_two_megabytes():
    assert 0 < sum(path.stat().st_size for path in FOLDER.iterdir()) < 2_000_000


@pytest.mark.parametrize(("step", "leads"), [("1min", 12), ("5min", 12), ("10min", 6), ("1h", 3)])
def test_a_few_hours_of_a_new_site_are_enough(step, leads, tmp_path):
    frame = weather(start="2023-05-08", days=1, step=step, memory=0.99)
    frame[frame["time"].between(AT - pd.Timedelta("4h"), AT)].to_csv(
        tmp_path / "a.csv", index=False
    )
    place = ["data.latitude=48.1", "data.longitude=11.6", f"data.path={tmp_path / 'a.csv'}"]
    out = [f"out={tmp_path / 'f.csv'}", "quantiles=[0.1,0.9]"]
    assert main(["predict", "model=pretrained", *place, *out]) == 0
    table = pd.read_csv(tmp_path / "f.csv")
    assert len(table) == leads and not table["fallback"].any()
    assert (table["q10"] < table["forecast"]).all() and (table["forecast"] < table["q90"]).all()
    assert table["forecast"][0] == pytest.approx(frame.set_index("time")["ghi"][AT], abs=150)


def test_horizon_and_quantiles_only_select():
    frame = weather(step="15min")
    short = heliocast.pretrained("1h", [0.15]).forecast(frame, at=AT, **site_keys())
    long = heliocast.pretrained("6h", [0.1, 0.2]).forecast(frame, at=AT, **site_keys())[:4]
    np.testing.assert_allclose(short["forecast"], long["forecast"], atol=0.01)
    np.testing.assert_allclose(short["q15"], (long["q10"] + long["q20"]) / 2, atol=0.01)


def test_the_backtest_scores_what_predict_gives_and_fine_tuning_helps(tmp_path):
    frame = weather(days=80, memory=0.3)  # clouds more fickle than the shipped model knows
    table = train(tmp_path / "shipped", frame, "pretrained", split__test_start="2023-05-08")
    live = heliocast.pretrained().forecast(frame, at=AT, **site_keys())
    np.testing.assert_allclose(
        live["forecast"], table.query("issue_time == @AT")["forecast"], atol=0.01
    )
    train(tmp_path / "tuned", frame, "pretrained", split__test_start="2023-05-08", model__epochs=2)
    rmse = [pooled(tmp_path / name).loc["all", "rmse"] for name in ("tuned", "shipped")]
    assert rmse[0] < rmse[1]


def test_a_wrong_longitude_is_refused():
    with pytest.raises(heliocast.HeliocastError, match="the longitude"):
        heliocast.pretrained().forecast(weather(), latitude=48.1, longitude=-101.6)


def test_a_night_alone_gives_climatology():
    night = weather(step="15min")[:8]
    table = heliocast.pretrained("6h").forecast(night, **site_keys())
    assert table["forecast"].iloc[-1] > 0 and table["fallback"].iloc[-1]


@pytest.mark.parametrize(
    ("task", "step", "advice"),
    [
        ({}, "3h", "15min, 30min and 1h"),
        ({"horizon": "7h"}, "1h", "6h"),
        ({"quantiles": [0.001]}, "1h", "0.01"),
    ],
)
def test_what_it_does_not_cover_is_refused(task, step, advice):
    with pytest.raises(heliocast.HeliocastError, match=advice):
        heliocast.pretrained(**task).forecast(weather(step=step), **site_keys())
