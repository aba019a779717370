"""The sum of several meters."""

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, load_live, write
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast.cli.main import main
from heliocast.core.errors import HeliocastError
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.report.inspection.outputs import clean_table

SUN = weather(days=12, step="15min")
EAST = SUN["ghi"] / 100  # in kW
WEST = SUN["ghi"] / 250
TRUTH = SUN.assign(ghi=EAST + WEST)
WIDE = pd.DataFrame({"time": SUN["time"], "East (W)": 1000 * EAST, "West, new (kW)": WEST})
NOON = 2 * 96 + 44


def long_rows(name, values, unit):
    return pd.DataFrame({"entity_id": name, "state": values, "unit": unit, "time": SUN["time"]})


LONG = pd.concat(
    [long_rows("a", 1000 * EAST, "W"), long_rows("b", WEST, "kW"), long_rows("c", 7.0, "kW")]
)
LONG_KEYS = {"power": "state", "where": "entity_id=[a,b]"}


@pytest.mark.parametrize(
    "table, keys",
    [
        (WIDE, {"power": "[east, west]"}),
        (WIDE, {"power": ["East (W)", "West, new (kW)"]}),
        (WIDE.rename(columns={"East (W)": "East"}), {"power": "[east,west]", "unit": "W"}),
        (LONG, LONG_KEYS),
    ],
)
def test_each_meter_has_its_own_unit_in_training_and_live(tmp_path, table, keys):
    trained = load(write(tmp_path, table.to_csv(index=False)), **keys)
    assert_series(trained, TRUTH)
    assert trained.warnings == []
    assert_series(load_live(trained, table[table["time"] == SUN["time"][NOON]]), TRUTH.loc[[NOON]])
    assert_series(load_live(trained, clean_table(trained)), TRUTH)


def test_a_live_file_without_units_is_read_in_those_of_training():
    live = WIDE.set_axis(["time", "East", "West, new"], axis=1)
    assert_series(load_live(load(WIDE, power="[east,west]"), live), TRUTH)


def test_a_missing_meter_makes_a_gap():
    expected = TRUTH["ghi"].mask(TRUTH.index == NOON)
    wide = WIDE.assign(**{"East (W)": WIDE["East (W)"].mask(WIDE.index == NOON)})
    long = LONG[(LONG.index != NOON) | (LONG["entity_id"] != "b")]
    np.testing.assert_allclose(by_end(load(wide, power="[east,west]")), expected)
    np.testing.assert_allclose(by_end(load(long, **LONG_KEYS)), expected)


def test_counters_reset_each_on_its_own():
    daily = 250 * EAST.groupby(SUN.index // 96).cumsum()
    lifetime = 8000 + WEST.cumsum() / 4
    table = pd.DataFrame({"time": SUN["time"], "a (Wh)": daily, "b (kWh)": lifetime})
    assert_series(load(table, power=["a (Wh)", "b (kWh)"], counter=True), TRUTH[1:])


def test_meters_in_their_own_files_and_at_their_own_steps(tmp_path):
    hours = WIDE.resample("1h", on="time", closed="right", label="right").mean()
    write(tmp_path, WIDE[["time", "East (W)"]].to_csv(index=False), "east.csv")
    write(tmp_path, hours[["West, new (kW)"]].to_csv(), "west.csv")
    found = load(tmp_path, power="[east,west]")
    np.testing.assert_allclose(by_end(found), hours @ [0.001, 1], atol=1e-9)
    assert found.warnings == []
    assert by_end(load_live(found, tmp_path)).equals(by_end(found))


def test_logs_of_changes_at_different_times():
    def at_random(name, seed):
        seconds = np.random.default_rng(seed).exponential(200, 900).cumsum().round()
        time = SUN["time"][0] + pd.to_timedelta(seconds, "s")
        state = np.interp(seconds, 900 * SUN.index, EAST)
        return pd.DataFrame({"entity_id": name, "state": state, "time": time})

    table = pd.concat([at_random("a", 0), at_random("b", 1)])
    each = [by_end(load(table, power="state", where=f"entity_id={name}")) for name in "ab"]
    found = by_end(load(table, **LONG_KEYS)).dropna()
    pd.testing.assert_series_equal(found, sum(each).dropna(), check_freq=False)


@pytest.mark.parametrize("name", ["[east,west]", "east,west", "[PV] east, west [kW]"])
def test_one_column_may_have_a_name_like_a_list(name):
    table = WIDE.assign(**{name: EAST})
    found = load(table, power=name, unit="kW")
    assert found.source.power == name
    assert_series(load_live(found, table), SUN.assign(ghi=EAST))


@pytest.mark.parametrize(
    "table, keys, cause",
    [
        (WIDE, {"power": "[east,north]"}, "no column 'north'"),
        (WIDE, {"power": "[east,east]"}, "twice"),
        (WIDE, {"power": "[east,eas]"}, "twice"),
        (WIDE.assign(north=np.nan), {"power": "[east,north]"}, "'north' holds no measurement"),
        (LONG, {"power": "state", "where": "entity_id=[a,x]"}, "No row has 'x'"),
    ],
)
def test_mistakes(table, keys, cause):
    with pytest.raises(HeliocastError, match=cause):
        load(table, **keys)


def test_from_the_shell_a_site_table_and_python_through_a_saved_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, WIDE.to_csv(index=False))
    place = site_keys(MUNICH)
    words = [f"data.{key}={value}" for key, value in place.items()]
    words += ["data.path=data.csv", "data.power=[east,west]"]
    assert main(["inspect", *words, "save=sites.csv"]) == 0
    (source,) = resolve_sources({"sites": "sites.csv"})
    assert_series(Reader(source).read(), TRUTH)

    assert main(["train", *words, "model=persistence", "figures=false", "hydra.run.dir=a"]) == 0
    settings = {"figures": False}
    heliocast.train(
        "data.csv", "persistence", folder="b", power=["east", "west"], settings=settings, **place
    )
    live = WIDE[: 11 * 96 + 44]
    from_shell, from_python = (heliocast.load(run).forecast(live) for run in "ab")
    pd.testing.assert_series_equal(from_shell["forecast"], from_python["forecast"])
    assert from_shell["forecast"].iloc[0] == pytest.approx(TRUTH["ghi"][len(live) - 1], rel=0.1)
