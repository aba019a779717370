"""Faults that forecasting tools are known for, ruled out on small series."""

import numpy as np
import pandas as pd
import pytest
from runs import pooled, train
from synthetic import MUNICH, weather

import heliocast
from heliocast import HeliocastError
from heliocast.core.sun import Site, sun_table
from heliocast.evaluate.summary import lead_table

BRISBANE = Site("brisbane", -27.5, 153.0, 20.0, "Australia/Brisbane")
ADELAIDE = Site("adelaide", -34.9, 138.6, 50.0, "UTC+09:30")
SVALBARD = Site("svalbard", 78.2, 15.6, 10.0, "Etc/GMT-1")
SPLIT = {"split__test_start": "2023-05-01"}
SAME = ["issue_time", "end", "forecast", "reference", "scored"]


def steady(site=MUNICH, start="2023-04-01", days=40, step="1h", index=1.0):
    frame = weather(site, start, days, step)
    edges = pd.DatetimeIndex([frame["time"][0] - pd.Timedelta(step), *frame["time"]])
    return frame.assign(ghi=index * sun_table(site, edges)["clear_sky"])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return train(tmp_path_factory.mktemp("plain"), weather(), "mlp", **SPLIT)


@pytest.mark.parametrize(("label", "minutes"), [("start", 60), ("middle", 30)])
def test_the_label_changes_nothing(plain, tmp_path, label, minutes):
    frame = weather()
    frame["time"] -= pd.Timedelta(minutes=minutes)
    table = train(tmp_path, frame, "mlp", data__label=label, **SPLIT)
    pd.testing.assert_frame_equal(table[SAME], plain[SAME])


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_the_stamps_resolution_changes_nothing(plain, tmp_path, unit):
    frame = weather()
    frame.assign(time=frame["time"].dt.as_unit(unit)).to_parquet(tmp_path / "site.parquet")
    table = train(tmp_path, frame, "mlp", data__path=str(tmp_path / "site.parquet"), **SPLIT)
    pd.testing.assert_frame_equal(table[SAME], plain[SAME])


@pytest.mark.parametrize("night", [-9.0, 1.0, np.nan, "absent"])
def test_night_readings_change_no_forecast_and_no_score(plain, tmp_path, night):
    frame = weather()
    edges = pd.date_range("2023-04-01", periods=len(frame) + 1, freq="1h", tz="UTC")
    dark = sun_table(MUNICH, edges)["dark"]
    frame = frame[~dark] if night == "absent" else frame.assign(ghi=frame["ghi"].mask(dark, night))
    table = train(tmp_path, frame, "mlp", **SPLIT)
    pd.testing.assert_frame_equal(table[SAME], plain[SAME][: len(table)], atol=1e-3)
    assert table["scored"].sum() == plain["scored"].sum() and not table["fallback"].any()
    if night in (-9.0, 1.0):
        assert set(table.loc[table["zenith"] > 100, "observed"].dropna()) == {night}


@pytest.mark.parametrize("site", [BRISBANE, ADELAIDE])
def test_local_days_have_no_notch_at_utc_midnight(site, tmp_path):
    frame = steady(site, step="30min", days=60)
    table = train(tmp_path / "fine", frame, "persistence", site).query("scored")
    np.testing.assert_allclose(table["forecast"], table["observed"], atol=1e-6)
    noon = table[table["zenith"] < 70].drop_duplicates("end").set_index("end")["clear_sky"]
    assert noon.asfreq("30min").diff().diff().abs().max() < 25

    days = train(tmp_path / "daily", frame, "persistence", site, data__step="1d").query("scored")
    local = days["start"].dt.tz_convert(site.local_timezone)
    assert (local == local.dt.normalize()).all()
    day = (frame["time"] - pd.Timedelta("1min")).dt.tz_convert(site.local_timezone).dt.normalize()
    np.testing.assert_allclose(days["observed"], frame["ghi"].groupby(day).mean()[local], atol=0.01)


@pytest.mark.parametrize("transform", ["clear_sky_index", "transmissivity"])
def test_every_sunrise_of_a_year_is_bounded(tmp_path, transform):
    frame = weather(start="2022-12-01", days=400)
    frame["ghi"] += 8 * (frame["ghi"] > 0)  # twilight, which the clear-sky model lacks
    keys = {"split__test_start": "2023-01-01", "model__transforms": [transform]}
    table = train(tmp_path, frame, "persistence", **keys)
    assert (table["forecast"] <= 2.5 * table["clear_sky"] + 100).all()


def test_the_polar_night_is_zeros_with_nothing_to_score(tmp_path):
    table = train(tmp_path, weather(SVALBARD, "2022-11-25"), "lstm", SVALBARD, quantiles=[0.5])
    assert not table[["forecast", "q50", "scored"]].any().any()
    metrics = pd.read_csv(tmp_path / "metrics.csv").query("split == 'test'")
    assert "No daylight to score" in lead_table(metrics)


def test_the_polar_day_has_no_forced_night(tmp_path):
    table = train(tmp_path, weather(SVALBARD, "2023-06-01"), "ar", SVALBARD)
    assert (table["forecast"] > 0).all() and table["scored"].mean() > 0.98


def test_lags_follow_the_clock_across_an_outage(tmp_path):
    frame = weather()
    frame = frame[~frame["time"].between("2023-05-03T11:00Z", "2023-05-06T10:00Z")]
    ghi = frame.set_index("time")["ghi"]
    table = train(tmp_path, frame, "seasonal_persistence", **SPLIT).query("lead_minutes == 60")
    forecast = table.set_index("end")["forecast"]
    assert forecast["2023-05-06T12:00Z"] == ghi["2023-05-02T12:00Z"]
    assert forecast["2023-05-07T12:00Z"] == ghi["2023-05-06T12:00Z"]
    outage = train(tmp_path, frame, "persistence", **SPLIT).query(
        "issue_time == '2023-05-05T10:00Z'"
    )
    assert outage["fallback"].all() and not outage["scored"].any()
    np.testing.assert_allclose(outage["forecast"], outage["reference"])


def test_a_perfect_hourly_forecast_of_minute_data_has_no_error(tmp_path):
    frame = steady(days=8, step="1min")[:1440]
    frame["ghi"] *= 0.6 + 0.2 * np.sin(np.arange(1440) / 7)
    days = pd.concat([frame.assign(time=frame["time"] + pd.Timedelta(days=n)) for n in range(8)])
    train(tmp_path, days, "seasonal_persistence", data__step="1h")
    assert pooled(tmp_path).loc["all", "rmse"] == pytest.approx(0, abs=1e-9)


def test_one_forecast_a_day_keeps_its_hours_across_a_clock_change(tmp_path):
    keys = {"issue_at": "17:00", "horizon": "24h", "hours": ["08:00", "16:00"]}
    frame = weather(start="2023-02-20", days=40)
    table = train(tmp_path, frame, "ar", model__strategy="recursive", **keys)
    local = table[["issue_time", "end"]].apply(lambda stamps: stamps.dt.tz_convert("Europe/Berlin"))
    assert set(local["issue_time"].dt.hour) == {17} and not table["fallback"].any()
    assert local["end"].dt.hour.tolist() == list(range(8, 17)) * table["issue_time"].nunique()


def test_a_study_adapts_to_a_coarser_file_whose_intervals_end_off_the_hour(tmp_path):
    frame = weather(start="2023-04-01T00:15", step="30min")
    table = train(tmp_path, frame, "seasonal_persistence", experiment="kamarianakis")
    issued = table["issue_time"].dt.tz_convert("Europe/Berlin")
    assert set(issued.dt.strftime("%H:%M")) == {"16:45"} and issued.nunique() == 12
    assert (table["end"] - table["start"] == pd.Timedelta("30min")).all()
    live = heliocast.load(tmp_path).forecast(tmp_path / "site.csv")
    assert live["issue_time"].iloc[0] == issued.max()


@pytest.mark.parametrize(
    ("keys", "mend"),
    [
        ({"horizon": "90min"}, "horizon=2h"),
        ({"horizon": 3}, "unit"),
        ({"data__ghi": "irradiance"}, "irradiance"),
        ({"data__path": "absent.csv"}, "absent.csv"),
        ({"data__latitude": None}, "data.latitude"),
        ({"split__test_start": "2023-04-02"}, "Too little data"),
        ({"split__test_start": "2030-01-01"}, "split.test_start"),
        ({"model__window": 0}, "model.window"),
        ({"model__window": 5000}, "model.window"),
        ({"model__strategy": "sideways"}, "recursive"),
        ({"model__transforms": ["difference", "standardise"]}, "only last"),
        ({"quantiles": [10, 90]}, "between 0 and 1"),
        ({"issue_at": "noon"}, "issue_at"),
        ({"hours": [480, 1020]}, "'17:00'"),
    ],
)
def test_mistakes_are_refused_before_training(tmp_path, keys, mend):
    with pytest.raises(HeliocastError, match=mend):
        train(tmp_path, weather(), "lstm", **keys)
    assert not list(tmp_path.glob("events.*"))


@pytest.mark.parametrize(
    ("station", "published"),
    {
        "bon": 73.0,
        "dra": 59.2,
        "fpk": 73.5,
        "gwn": 81.3,
        "psu": 87.3,
        "sxf": 71.2,
        "tbl": 92.6,
    }.items(),
)
def test_cliper_gives_the_published_rmse(shared, tmp_path, station, published):
    settings = {"split.test_start": "2024-01-01", "horizon": "15min", "figures": False}
    sites = shared / "data/surfrad/sites.csv"
    heliocast.train(None, "cliper", settings=settings, folder=tmp_path, sites=sites, site=station)
    assert pooled(tmp_path).loc["15", "rmse"] == pytest.approx(published, abs=0.3)
    assert pooled(tmp_path).loc["15", "skill"] == pytest.approx(0, abs=1e-12)
