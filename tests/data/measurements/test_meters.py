"""Meters: their units, counters, long tables, the clean table and the demo."""

import json

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, load_live, write
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.data.demo import demo_path, find_demo
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.data.tables.units import find_meter_unit
from heliocast.report.inspection.outputs import clean_table

SUN = weather(days=5, step="15min")
TRUTH = SUN.assign(ghi=SUN["ghi"] / 100)  # in kW
TOTAL = 5000 + TRUTH["ghi"].cumsum() / 4  # in kWh
NOON = 2 * 96 + 44


def meter(values, name="pac"):
    return pd.DataFrame({"time": TRUTH["time"], name: values})


def counted(readings, **keys):
    """The power in each interval of `TRUTH`."""
    found = load(meter(readings), power="pac", unit="kWh", counter=True, **keys)
    return by_end(found).reindex(TRUTH["time"]).to_numpy()


def without(*rows):
    return TRUTH["ghi"].mask(TRUTH.index.isin([0, *rows]))


@pytest.mark.parametrize(
    "unit, factor",
    [("W", 1e3), ("kW", 1), ("MW", 1e-3), ("Wh", 250), ("kWh", 0.25), ("MWh", 0.00025)],
)
def test_every_unit_gives_kilowatts(unit, factor):
    typed = load(meter(TRUTH["ghi"] * factor), power="pac", unit=unit.lower())
    stated = load(meter(TRUTH["ghi"] * factor, f"Pac ({unit})"), power="pac")
    for found in (typed, stated):
        assert_series(found, TRUTH)
        assert (found.source.unit, found.target.unit, found.warnings) == (unit, "kW", [])


@pytest.mark.parametrize(
    "text, unit",
    [
        ("yield_kwh", "kWh"),
        ("acPowerKW", "kW"),
        ("GridMs.W.phsA [kW]", "kW"),
        ("Output (watt hours)", "Wh"),
        ("Yield (K Wh)", "kWh"),
        ("P (mW)", "mW"),
        ("Yield (kWh/kWp)", None),
        ("power (W/m2)", None),
        ("new power", None),
    ],
)
def test_unit_in_a_name(text, unit):
    assert find_meter_unit(text) == unit


def test_a_unit_that_is_assumed_is_a_warning():
    found = load(meter(TRUTH["ghi"]), power="pac")
    assert_series(found, TRUTH)
    assert "read as kW" in found.warnings[0]


@pytest.mark.parametrize(
    "name, keys, cause",
    [
        ("AC power", {}, "data.power"),
        ("Solar Production (kWh)", {}, "data.power"),
        ("value (W)", {}, "data.power"),
        ("ghi", {"unit": "kW"}, "data.power"),
        ("pac", {"power": "pac", "ghi": "pac"}, "one of them"),
        ("pac", {"power": "pac", "unit": "W/m2"}, "one of W, kW"),
        ("pac (mW)", {"power": "pac"}, "data.scale"),
        ("pac (W)", {"power": "pac", "counter": True}, "one of Wh, kWh"),
        ("pac (W)", {"power": "pac", "scale": -1}, "data.scale=1"),
    ],
)
def test_mistakes_name_their_key(name, keys, cause):
    with pytest.raises(HeliocastError, match=cause):
        load(meter(TRUTH["ghi"], name), **keys)


def test_production_counted_as_negative():
    assert_series(load(meter(-TRUTH["ghi"]), power="pac", unit="kW", scale=-1), TRUTH)


def test_counters_for_a_lifetime_and_for_a_day():
    daily = TRUTH["ghi"].groupby(TRUTH.index // 96).cumsum() / 4
    resets_by_day = TRUTH["ghi"].groupby((TRUTH.index + 50) // 96).cumsum() / 4
    for readings in (TOTAL, daily, resets_by_day):
        np.testing.assert_allclose(counted(readings), without(), atol=1e-6)
    hours = counted(TOTAL, step="1h")[NOON + 3]
    assert hours == pytest.approx(TRUTH["ghi"][NOON : NOON + 4].mean())


@pytest.mark.parametrize(
    "readings, lost",
    [
        (TOTAL.mask(TRUTH.index == NOON, 0), [NOON, NOON + 1]),
        (TOTAL.mask(TRUTH.index == NOON, TOTAL - 9), [NOON, NOON + 1]),
        (TOTAL.mask(TRUTH.index == NOON, 4e6), [NOON, NOON + 1]),
        (TOTAL.mask(TRUTH.index >= NOON, TOTAL + 700), [NOON]),
        (TOTAL.mask(TRUTH.index >= NOON, TOTAL - 3000), [NOON]),
        (TOTAL.mask(TRUTH.index.isin(range(NOON, NOON + 6))), range(NOON, NOON + 7)),
    ],
    ids=["zero", "dip", "spike", "jump", "other meter", "gap"],
)
def test_a_counters_faults_are_gaps_and_never_power(readings, lost):
    np.testing.assert_allclose(counted(readings), without(*lost), atol=1e-6)


def test_irradiance_sums_need_the_counter_key():
    hours = weather(days=4)
    sums = hours.assign(ghi=3600 * hours["ghi"].groupby(hours.index // 24).cumsum())
    with pytest.raises(HeliocastError, match=r"data\.counter=true"):
        load(sums, unit="J/m2")
    assert_series(load(sums, unit="J/m2", counter=True), hours[1:])
    with pytest.raises(HeliocastError, match=r"data\.counter=true"):
        load(meter(TOTAL), power="pac", unit="kWh")


def test_clean_table_reads_back_without_keys_and_live(tmp_path):
    frame = meter(TOTAL * 500).assign(id="roof")
    trained = load(frame, power="pac", unit="Wh", counter=True, scale=2, where="id=roof")
    table = clean_table(trained)
    assert list(table) == ["start", "end", "power", "flag"]
    path = write(tmp_path, table.to_csv(index=False))
    for found in (load(path), load(path, power="power"), load_live(trained, path)):
        assert_series(found, TRUTH[1:])
        assert found.target.unit == "kW"
    with pytest.raises(HeliocastError, match="forecasts irradiance"):
        load_live(load(SUN), path)


def long_table(column, offset):
    other = SUN.assign(ghi=14 + SUN.index % 7, time=SUN["time"] + pd.Timedelta(seconds=offset))
    rows = pd.concat([SUN.assign(**{column: "sun"}), other.assign(**{column: "air"})])
    return rows.rename(columns={"ghi": "value"})


@pytest.mark.parametrize("column, offset", [("entity_id", 8), ("sensor", 450), ("was", 0)])
def test_several_series_in_one_table_need_where(column, offset):
    with pytest.raises(HeliocastError, match=f"data.where={column}=sun"):
        load(long_table(column, offset))
    assert_series(load(long_table(column, offset), where=f"{column}=Sun"), SUN)
    with pytest.raises(HeliocastError, match="'sun', 'air'"):
        load(long_table(column, offset), where=f"{column}=moon")


def test_a_state_or_a_new_sensor_is_no_second_series():
    state = np.random.default_rng(0).choice(["ok", "busy"], len(SUN))
    assert_series(load(SUN.assign(state=state, sensor=SUN.index // 200, id=SUN.index)), SUN)


def test_json_of_several_meters_with_a_unit_in_each_row(tmp_path):
    local = TRUTH["time"].dt.tz_convert("Europe/Berlin")

    def rows(values, unit):
        pairs = zip(local.dt.strftime("%Y-%m-%d %H:%M:%S %Z%z"), values, strict=True)
        return [{"date": date, "value": value, "unit": unit} for date, value in pairs]

    reply = {"made": rows(TRUTH["ghi"] * 250, "Wh"), "used": rows(TRUTH["ghi"] * 0 + 1, "kW")}
    path = write(tmp_path, json.dumps(reply))
    found = load(path, power="value", where="series=made")
    assert_series(found, TRUTH)


def test_sma_export_under_five_rows_of_names(tmp_path):
    head = "sep=;\nVersion CSV1|Tool SE\n\n;SN: 1;SN: 1;SN: 2\n;Total yield;Power;Power\n"
    head += ";Counter;Analog;Analog\ndd/MM/yyyy hh:mm tt;kWh;kW;kW\n"
    table = meter(TOTAL).assign(a=0.5, b=TRUTH["ghi"])
    rows = table.to_csv(sep=";", header=False, index=False, date_format="%d/%m/%Y %I:%M %p")
    path = write(tmp_path, head + rows, encoding="utf-16")
    assert_series(load(path, timezone="UTC", power="SN: 2 Power"), TRUTH)
    assert_series(load(path, timezone="UTC", power="yield", counter=True), TRUTH[1:])
    with pytest.raises(HeliocastError, match="several columns"):
        load(path, timezone="UTC", power="Power")


def test_power_demo_follows_summer_time():
    (source,) = resolve_sources({"power": "anything"})
    found = Reader(source).read()
    raw = pd.read_parquet(demo_path(find_demo(source.path).file)).set_index("measured_on")
    assert (source.name, found.target.unit) == ("demo", "kW")
    for written, end in [("2012-07-03 10:00", "16:15Z"), ("2012-01-03 10:00", "17:15Z")]:
        value = by_end(found)[f"{written[:10]} {end}"]
        assert value == pytest.approx(raw.loc[written, "ac_power_2"] / 1000)
    assert not [warning for warning in found.warnings if "clock" in warning]
