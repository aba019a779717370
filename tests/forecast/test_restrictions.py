"""Forecasts under what the owner knows: events, curtailment and the inverter's limit."""

import numpy as np
import pandas as pd
import pytest
from failing import meter
from predicting import kinds
from runs import train
from synthetic import site_keys, weather

import heliocast
from heliocast.cli.main import main

METER = {"power": "power", "unit": "kW", **site_keys()}
KEYS = {"horizon": "2d", "quantiles": [0.1, 0.9], "data__power": "power", "data__unit": "kW"}
VALUES = ["forecast", "q10", "q90"]
SKY = weather(days=60)
PLANT = meter(SKY)
AT = pd.Timestamp("2023-05-22T10:00Z")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    train(folder, PLANT, **KEYS)
    return folder


@pytest.fixture
def events(tmp_path):
    def write(*rows):
        path = tmp_path / "events.csv"
        path.write_text("\n".join(["start,end,available,limit_kw,known_at", *rows]))
        return str(path)

    return write


def scaled(first, last, factor):
    during = PLANT["time"].between(first, last, "right")
    return PLANT.assign(power=PLANT["power"].mask(during, factor * PLANT["power"]))


def test_planned_events_scale_and_cap_the_forecast_and_its_totals(run, events):
    model = heliocast.load(run)
    usual = model.forecast(PLANT, at=AT)
    path = events("2023-05-22,2023-05-23,0.5,,", "2023-05-23,2023-05-24,0,,", "2023-05-24,,,0.3,")
    table = model.forecast(scaled("2023-05-21T22:00Z", AT, 0.5), at=AT, events=path)
    day = table["start"].dt.tz_convert("Europe/Berlin").dt.day
    np.testing.assert_allclose(table[VALUES][day == 22], usual[VALUES][day == 22] / 2, atol=1e-3)
    assert not table[VALUES][day == 23].any(axis=None)
    np.testing.assert_allclose(
        table[VALUES][day == 24], usual[VALUES][day == 24].clip(0, 0.3), atol=1e-3
    )
    today, tomorrow = table.attrs["totals"]
    assert today["measured"] == pytest.approx(usual.attrs["totals"][0]["measured"] / 2)
    assert [tomorrow[name] for name in VALUES] == [0, 0, 0]


def test_an_outage_that_is_over_leaves_no_doubt_once_it_is_reported(run, events):
    model = heliocast.load(run)
    down = scaled("2023-05-18T22:00Z", AT, 0)
    unexplained = model.forecast(down, at=AT)
    outage = f"2023-05-19,{AT.isoformat()},0,,"
    not_yet = model.forecast(down, at=AT, events=events(outage + "2023-05-22T11:00Z"))
    pd.testing.assert_frame_equal(not_yet[VALUES], unexplained[VALUES])

    table = model.forecast(down, at=AT, events=events(outage + "2023-05-22T09:30Z"))
    usual = model.forecast(PLANT, at=AT)["forecast"].sum()
    assert table["forecast"].sum() > 0.75 * usual > unexplained["forecast"].sum()
    today = table.attrs["totals"][0]
    assert today["measured"] == 0 and today["forecast"] == pytest.approx(today["remaining"])
    assert not kinds(table) & {"outage", "stale", "gap"}


def test_the_backtest_sees_an_event_only_once_it_is_known(run, events, tmp_path):
    path = events(f"2023-05-23,2023-05-24,0,,{AT.isoformat()}")
    frame = scaled("2023-05-22T22:00Z", "2023-05-23T22:00Z", 0)
    table = train(tmp_path / "run", frame, data__events=path, **KEYS)
    usual = pd.read_parquet(run / "forecasts.parquet")
    before = table["issue_time"] < AT
    pd.testing.assert_frame_equal(table[VALUES][before], usual[VALUES][before])
    during = table["start"].between("2023-05-22T22:00Z", "2023-05-23T21:00Z")
    assert not table[VALUES][during & ~before].any(axis=None)
    assert (table["observed"][during] == 0).all()

    later = pd.Timestamp("2023-05-24T08:00Z")
    live = heliocast.load(tmp_path / "run").forecast(frame, at=later, events=path)
    np.testing.assert_allclose(live[VALUES], table[VALUES][table["issue_time"] == later], atol=1e-3)


def test_events_apply_to_a_described_plant(events):
    keys = {"at": AT, "pv": {"kwp": 5, "tilt": 30, "azimuth": 180}, **site_keys()}
    model = heliocast.pretrained()
    usual = model.forecast(SKY, **keys)
    table = model.forecast(SKY, events=events("2023-05-22,,0.5,,"), **keys)
    np.testing.assert_allclose(table["power_kw"], usual["power_kw"] / 2)
    np.testing.assert_allclose(table["forecast"], usual["forecast"])
    no_plant = model.forecast(SKY, at=AT, events=events("2023-05-22,,0.5,,"), **site_keys())
    assert any(
        "data.events has no effect" in each["message"] for each in no_plant.attrs["warnings"]
    )


def test_a_frame_that_was_read_with_events_is_not_explained_twice(run, events, tmp_path):
    frame = scaled("2023-05-10T22:00Z", AT, 0.5)
    path = events("2023-05-11,,0.5,,")
    model = heliocast.load(run)
    frame.to_csv(tmp_path / "meter.csv", index=False)
    from_frame = model.forecast(heliocast.read(tmp_path / "meter.csv", events=path, **METER), at=AT)
    pd.testing.assert_frame_equal(
        from_frame[VALUES], model.forecast(frame, at=AT, events=path)[VALUES]
    )


def test_curtailment_is_not_learned_as_cloud(run, tmp_path, capsys):
    day = PLANT["time"].dt.date
    is_full = PLANT["power"].groupby(day).cumsum() > 7
    home = PLANT.assign(power=PLANT["power"].mask(is_full, PLANT["power"].clip(0, 0.3)))
    home["soc"] = np.where(is_full, 100, 50)
    table = train(tmp_path, home, data__curtailed="soc>=99", **KEYS)
    free = pd.read_parquet(run / "forecasts.parquet")["forecast"].sum()
    assert home["power"].sum() < 0.6 * PLANT["power"].sum()
    assert table["forecast"].sum() == pytest.approx(free, rel=0.2)
    assert not table["scored"][table["end"].isin(home["time"][is_full])].any()

    at = home["time"][is_full & (home["time"].dt.hour == 15)].iloc[-1]
    live = heliocast.load(tmp_path).forecast(home, at=at)
    np.testing.assert_allclose(live[VALUES], table[VALUES][table["issue_time"] == at], atol=1e-3)
    so_far = home["power"][home["time"].between(at.normalize(), at)].sum()
    assert live.attrs["totals"][0]["measured"] == pytest.approx(so_far)
    assert not kinds(live) & {"stale", "fallback", "gap"}

    home.drop(columns="soc").to_csv(tmp_path / "bare.csv", index=False)
    assert main(["predict", f"run={tmp_path}", f"data.path={tmp_path}/bare.csv"]) == 0
    assert "data.curtailed is absent" in capsys.readouterr().err


def test_a_plant_that_is_nearly_always_held_back_has_a_wide_range_and_asks_for_its_size():
    home = PLANT.assign(power=PLANT["power"].clip(upper=0.3), full=PLANT["power"] > 0.3)
    model = heliocast.pretrained("6h", [0.1, 0.9])
    at = pd.Timestamp(AT).normalize() + pd.Timedelta("14h")
    keys = {"at": at, "curtailed": "full", **METER}
    free = model.forecast(PLANT, at=at, **METER)
    guessed = model.forecast(home, **keys)
    described = model.forecast(home, pv={"kwp": 1.25 * PLANT["power"].max()}, **keys)

    def asks(table):
        return any("pv.kwp" in each["message"] for each in table.attrs["warnings"])

    def width(rows):
        return (rows["q90"] - rows["q10"]).sum() / rows["forecast"].sum()

    assert asks(guessed) and not asks(described) and not asks(free)
    assert width(guessed) > 1.3 * width(described)
    [today] = guessed.attrs["totals"]
    assert today["q90"] - today["measured"] == pytest.approx(guessed["q90"].sum(), rel=0.01)
    for table in (guessed, described):
        assert 0.5 < table["forecast"].sum() / free["clear_sky"].sum() < 1.2


@pytest.mark.parametrize(("limit", "keys"), [(1.5, {}), (1.2, {"pv": {"inverter_kw": 1.2}})])
def test_nothing_exceeds_the_inverters_limit(limit, keys, run):
    clipped = meter(SKY, limit=1.5)
    trained = heliocast.load(run).forecast(clipped, at=AT, **keys)
    shipped = heliocast.pretrained("6h", [0.1, 0.9]).forecast(clipped, at=AT, **METER, **keys)
    for table in (trained, shipped):
        assert table[[*VALUES, "reference"]].max(axis=None) == pytest.approx(limit)
        doubts = [each for each in table.attrs["warnings"] if "pv.inverter_kw" in each["message"]]
        assert len(doubts) == bool(keys)
