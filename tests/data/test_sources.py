import gzip
from pathlib import Path

import pandas as pd
import pytest
from loading import load, write
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.core.source import SOURCE_KEYS
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources
from heliocast.data.tables import delimited
from heliocast.report.inspection.outputs import save_sites

TABLE = (
    "Name;path;data.latitude;longitude;past;owner\n"
    'a;x/a.csv;48,1;11,6;"[t,""u, v""]";me\nb;~/b.csv;1;2\n'
)


def test_site_table_rules(tmp_path):
    table = write(tmp_path, TABLE, encoding="utf-16")
    a, b = resolve_sources({"sites": table, "longitude": "-3", "site": None})
    assert (a.name, a.path, a.latitude, a.longitude) == ("a", str(tmp_path / "x/a.csv"), 48.1, -3)
    assert (a.past, b.past, b.path) == (("t", "u, v"), None, str(Path.home() / "b.csv"))
    assert resolve_sources({"sites": table, "site": ["b"], "longitude": -3}) == [b]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("name,lattitude\na,1\n", "Did you mean latitude"),
        ("name,path\na,x\na,y\n", "two rows"),
        ("name,latitude\na,48,1\n", "more cells"),
        ("name,latitude\na,north\n", "Site a: data.latitude"),
        ("site,path\na,x\n", "no name column"),
    ],
)
def test_bad_site_table(tmp_path, text, cause):
    with pytest.raises(HeliocastError, match=cause):
        resolve_sources({"sites": write(tmp_path, text)})


@pytest.mark.parametrize(
    "key, value",
    [
        ("latitude", 91),
        ("scale", 0),
        ("timezone", "Mars"),
        ("label", "left"),
        ("unit", "lux"),
        ("step", 15),
        ("step", "7min"),
        ("lat", 1),
        ("delay", 7),
        ("nwp_delay", "-1h"),
        ("nwp_lead", "soon"),
        ("nwp_timezone", "Mars"),
        ("nwp_unit", "kW"),
        ("counter", "maybe"),
        ("where", "roof"),
        ("path", "~nobody-at-all/x.csv"),
    ],
)
def test_bad_key_is_named(key, value):
    with pytest.raises(HeliocastError, match=f"data.{key}"):
        resolve_sources({"path": "a.csv", key: value})


def test_demo_is_called_satellite_data_and_raises_no_alarm():
    measurements = Reader(resolve_sources({"path": None})[0]).read()
    assert (measurements.site.name, measurements.warnings) == ("demo", [])
    assert "satellite" in " ".join(measurements.notes)
    assert measurements.table["end"][0] == pd.Timestamp("2011-01-01 07:15Z")


def test_demo_coordinates_never_apply_to_a_file(tmp_path):
    path = write(tmp_path, weather(days=2).to_csv(), "roof.csv.gz")
    (source,) = resolve_sources({"path": path})
    assert source.name == "roof"
    with pytest.raises(HeliocastError, match=r"data\.latitude"):
        Reader(source).read()


def test_missing_file(tmp_path):
    with pytest.raises(HeliocastError, match="does not exist"):
        load(tmp_path / "absent.csv")


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(2**24)) * 2000)
    with pytest.raises(HeliocastError, match="when unpacked"):
        load(tmp_path / "bomb.gz")
    timestamps = pd.date_range("2000-01-01", periods=30, freq="s", tz="UTC")
    timestamps = timestamps.append([timestamps + pd.Timedelta(days=300 * n) for n in range(1, 4)])
    with pytest.raises(HeliocastError, match="40,000,000 intervals"):
        load(pd.DataFrame({"time": timestamps, "ghi": 1.0}))
    monkeypatch.setattr(delimited, "MAX_ROWS", 40)
    with pytest.raises(HeliocastError, match="40 rows"):
        load(write(tmp_path, weather(days=2).to_csv()))


def test_notes_under_the_names_of_keys_stay_notes(tmp_path, caplog):
    text = "name,path,ghi,country,where,power,delay,counter,nwp,pv_tilt\n"
    table = write(
        tmp_path, text + "a,a.csv,,DE,roof B,5 kWp,none,Smith,ECMWF,30\nb,b.csv,g,,,mains\n"
    )
    a, b = resolve_sources({"sites": table})
    assert (a.where, a.power, a.delay, a.counter, a.nwp, b.power, b.ghi) == (*[None] * 6, "g")
    assert "'roof B' is read as a note" in caplog.text
    assert "Did you mean pv.tilt" in caplog.text


def test_a_bad_row_stops_only_its_own_site(tmp_path):
    table = write(tmp_path, "name,path\na,a.csv\nb,~nobody-at-all/b.csv\n")
    assert resolve_sources({"sites": table, "site": "a"})[0].name == "a"
    with pytest.raises(HeliocastError, match=r"Site b: data\.path"):
        resolve_sources({"sites": table})


def test_a_typed_target_replaces_the_tables(tmp_path):
    table = write(tmp_path, "name,path,ghi,unit\na,a.csv,g,Wh/m2\n")
    (source,) = resolve_sources({"sites": table, "power": "pac"})
    assert (source.ghi, source.unit, source.power) == (None, None, "pac")


def test_every_key_survives_a_site_table(tmp_path):
    keys = {
        **{
            "path": tmp_path / "in" / "a.csv",
            "latitude": -33.9,
            "longitude": -70.6,
            "altitude": -2,
        },
        **{"timezone": "-03:00", "ignore_offset": True, "local_timezone": "America/Santiago"},
        **{"label": "start", "time": ["Date", "Time, local"], "date_order": "dmy", "power": "=P"},
        **{"unit": "kWh", "scale": -1.5, "counter": False, "where": "id=a,kind=b", "step": "1h"},
        **{"delay": "0min", "clear_sky": "bird", "past": ["t, air"], "nwp": tmp_path / "runs"},
        **{"nwp_delay": "7h", "nwp_lead": "1d", "nwp_columns": ["a", "b"], "nwp_ghi": "ssrd"},
        **{"nwp_time": ["d", "t"], "nwp_issue_time": "run", "nwp_timezone": "UTC"},
        **{"nwp_label": "accumulated", "nwp_unit": "J/m2"},
        **{"nwp_reset": "6h", "nwp_where": "point=1"},
        **{"events": tmp_path / "events.csv", "curtailed": "charge>=99"},
    }
    assert set(SOURCE_KEYS) - set(keys) == {"ghi"}
    plant = {"kwp": [4, 2.5], "tilt": 30, "azimuth": [90, 270], "losses": 0.1, "inverter_kw": 5}
    (source,) = resolve_sources(keys | {"pv": plant})
    for _ in range(2):
        save_sites([(source, source)], tmp_path / "sites.csv")
        assert resolve_sources({"sites": tmp_path / "sites.csv"}) == [source]


@pytest.mark.parametrize("empty", [[], (), "[]"])
def test_an_empty_list_of_weather_variables_is_not_the_default(tmp_path, empty):
    table = write(tmp_path, "name,path,nwp_columns\na,a.csv,[t]\n")
    (source,) = resolve_sources({"sites": table, "nwp_columns": empty})
    assert source.nwp_columns == ()
    table = write(tmp_path, "name,path,nwp_columns\na,a.csv,[]\nb,b.csv,\n")
    assert [each.nwp_columns for each in resolve_sources({"sites": table})] == [(), None]
