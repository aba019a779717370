"""Reading `data.events` and `data.curtailed`, and the limit that a meter shows."""

import numpy as np
import pandas as pd
import pytest
from failing import meter
from loading import load
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast.core.source import Source
from heliocast.data.events import effect_of, read_events
from heliocast.data.findings import Findings
from heliocast.data.measurements.curtailment import parse_condition
from heliocast.data.plant.limit import power_limit
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources

METER = {"power": "power", "unit": "kW", **site_keys()}
HEADER = "start,end,available\n"


def events_of(text, folder):
    (folder / "events.csv").write_text(text)
    return read_events(Source(events=str(folder / "events.csv")), MUNICH, None, Findings())


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "2023-06-13T08:00Z,2023-06-14T10:00Z,0.5",
        HEADER + "2023-06-13 10:00,2023-06-14 12:00,50%\n",
        "Start;End;Available;Limit (kW);Why\n13.06.2023 10:00;14.06.2023 12:00;0,5;;roof\n",
        "site,start (UTC),end (UTC),available\nother,2023-01-01,2023-01-02,0\n"
        "Munich,2023-06-13 08:00,2023-06-14 10:00,0.5\n",
    ],
)
def test_an_event_is_read_as_people_write_it(text, tmp_path):
    [event] = events_of(text, tmp_path).to_dict("records")
    assert event["start"] == pd.Timestamp("2023-06-13 08:00")
    assert event["end"] == pd.Timestamp("2023-06-14 10:00")
    assert (event["available"], event["limit"]) == (0.5, np.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,available\n2023-06-13,2023-06-14,0\n", "needs the columns start, end"),
        (HEADER + "2023-06-13,2023-06-13,0\n", "must be after the start"),
        (HEADER + "2023-06-13,2023-06-14,50\n", "from 0 to 1"),
        (HEADER + "2023-06-13,2023-06-14,half\n", "Give a number"),
        (HEADER + "2023-06-13,2023-06-14,\n", "available or its limit_kw"),
        (HEADER + "2023-06-13,2023-06-14,0\n2023-06-15,friday,0\n", "Line 3.*'friday'"),
        (HEADER + "today,friday,0\n", "no rows with times"),
    ],
)
def test_a_mistake_in_an_event_is_refused(text, message, tmp_path):
    with pytest.raises(heliocast.HeliocastError, match=message):
        events_of(text, tmp_path)


def test_a_header_alone_is_no_event(tmp_path):
    assert events_of(HEADER, tmp_path) is None


def test_events_count_by_their_share_of_an_interval_and_the_strictest_wins(tmp_path):
    rows = ["2023-06-13T08:30Z,2023-06-13T10:00Z,0,", "2023-06-13T09:00Z,,0.5,"]
    rows += ["2023-06-13T11:00Z,2023-06-13T11:30Z,,1"]
    events = events_of("\n".join(["start,end,available,limit_kw", *rows]), tmp_path)
    edges = pd.date_range("2023-06-13 07:00", periods=7, freq="1h").to_numpy()
    left = effect_of(events, edges[:-1], edges[1:]).on(np.full((6, 1), 4.0))
    assert left[:, 0].tolist() == [4, 2, 0, 2, 1.5, 2]


def test_notes_in_a_site_table_are_not_taken_for_these_keys(tmp_path):
    rows = ["name,path,events,curtailed", "a,a.csv,New inverter in 2020.,yes", "b,b.csv,e.csv,x>9"]
    (tmp_path / "sites.csv").write_text("\n".join(rows))
    noted, given = resolve_sources({"sites": tmp_path / "sites.csv"})
    assert (noted.events, noted.curtailed) == (None, None)
    assert (given.events, given.curtailed) == (str(tmp_path / "e.csv"), "x>9")


@pytest.mark.parametrize(
    ("condition", "cells"),
    [
        ("x", [True, False, None]),
        ("x", ["on", "off", "unavailable"]),
        ("x", ["0,4", "0", ""]),
        ("x >= 99", ["100 %", "98.5", "n/a"]),
        ("x=Full", ["full", "charging", ""]),
    ],
)
def test_a_condition_holds_or_not_or_is_unknown(condition, cells):
    np.testing.assert_equal(
        parse_condition(condition).holds(pd.Series(cells)).values, [1, 0, np.nan]
    )


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("soc=>99", "neither"),
        ("soc>full", "neither"),
        ("charge", "no column"),
        ("mode", "mode=eco"),
    ],
)
def test_a_wrong_condition_is_refused(condition, message):
    frame = meter(weather(days=5)).assign(soc=50, mode="eco")
    with pytest.raises(heliocast.HeliocastError, match=message):
        Reader.for_keys(METER | {"curtailed": condition}, frame).read()


def limits(frame, **keys):
    data = Reader.for_keys(METER | keys, frame).read()
    limit = power_limit(data, pd.RangeIndex(len(data.table)))
    return pd.Series(limit, data.table["end"])


def test_a_limit_is_learned_from_the_past_and_lifted_when_it_is_passed():
    sky = weather(step="15min", days=40, memory=0.98)
    free = meter(sky)
    clipped = meter(sky, limit=2.0)
    upgraded = clipped.where(clipped["time"] < "2023-05-01", free)
    assert np.isinf(limits(free)).all()
    learned = limits(upgraded)
    assert np.isinf(learned[:"2023-04-03"]).all()
    assert (learned["2023-04-20":"2023-04-30"] == 2).all()
    third_above = upgraded.loc[upgraded["power"] > 2.1, "time"].iloc[2]
    assert np.isinf(learned[third_above:]).all()
    pd.testing.assert_series_equal(learned[:"2023-04-30"], limits(clipped)[:"2023-04-30"])
    assert (limits(clipped, pv={"inverter_kw": 1.5}) == 1.5).all()


def test_a_real_plants_limit_of_30_kw_is_learned(shared):
    (source,) = resolve_sources({"sites": shared / "data/plants/sites.csv", "site": "clipped"})
    data = Reader(source).read()
    assert power_limit(data, pd.RangeIndex(len(data.table)))[-1] == pytest.approx(30, abs=0.05)


def test_curtailment_that_takes_out_most_days_gets_a_warning():
    home = meter(weather(days=20))
    home["held"] = home["time"].dt.hour.between(11, 14)
    for step in ("1h", "1d"):
        data = load(home, curtailed="held", step=step, power="power", unit="kW")
        assert any("takes out" in warning for warning in data.warnings) == (step == "1d")


def test_the_rows_of_other_sites_are_named(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("site,start,end,available\nmunich,2023-06-13,,0\nmunch,2023-06-20,,0\n")
    findings = Findings()
    assert len(read_events(Source(events=str(path)), MUNICH, None, findings)) == 1
    assert "The others are for 'munch'" in " ".join(findings.notes)
