"""Each provider's layout, written here, and the real files in ../shared."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
import yaml
from loading import assert_series, by_end, load, write
from synthetic import MUNICH, weather

from heliocast.cli.main import main
from heliocast.core.errors import HeliocastError
from heliocast.data.reader import Reader
from heliocast.data.sources import resolve_sources

TRUTH = weather(start="2023-06-14", days=2).round({"ghi": 0})
PVGIS = (
    "Latitude (decimal degrees):\t48.1\nLongitude (decimal degrees):\t11.6\nElevation (m):\t520\n"
)
PVGIS_HOURLY = PVGIS + "Radiation database:\tSARAH\n\nSlope: {} deg. \ntime,G(i),T2m,Int\n"
# The header, a row, the hours from an interval's end in UTC to its time, and the unit's factor.
LAYOUTS = {
    "DWD": ("STATIONS_ID;MESS_DATUM;QN;GS_10;eor\n", "  17;{t:%Y%m%d%H%M};  2; {v};eor", 0, 0.36),
    "KNMI": (
        "Q = straling\n\n# STN,YYYYMMDD,   HH,    Q\n\n",
        "  260,{b:%Y%m%d}, {h}, {v}",
        0,
        0.36,
    ),
    "INMET": (
        "CODIGO (WMO):;A1\nLATITUDE:;48,1\nLONGITUDE:;11,6\n"
        "Data;Hora UTC;RADIACAO GLOBAL (Kj/m²)\n",
        "{t:%Y/%m/%d;%H%M} UTC;{v};",
        0,
        3.6,
    ),
    "JMA": (
        "ダウンロードした時刻：2023/10/22 14:24:08\n\n,東京,東京\n"
        "年月日時,日射量(MJ/㎡),日射量(MJ/㎡)\n,,品質情報\n",
        "{t:%Y/%m/%d %H:%M:%S},{v},8",
        9,
        0.0036,
    ),
    "Campbell TOA5": (
        '"TOA5","CR1000","1"\n"TIMESTAMP","RECORD","Slr_Avg"\n"UTC","RN","kW/m^2"\n"","","Avg"\n',
        '"{t:%Y-%m-%d %H:%M:%S}",1,{v}',
        0,
        0.001,
    ),
    "HOBO": (
        'Plot Title: 1,,\n#,"Date Time, GMT+02:00","Solar Radiation, W/m² (LGR S/N: 1)"\n',
        "1,{t:%m/%d/%y %I:%M:%S %p},{v}",
        2,
        1,
    ),
    "Open-Meteo": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone\n48.1,11.6,520,7200,Europe/Berlin\n"
        "\ntime,shortwave_radiation (W/m²),diffuse_radiation (W/m²)\n",
        "{t:%Y-%m-%dT%H:%M},{v},1",
        2,
        1,
    ),
    "NASA POWER": (
        "NASA/POWER Hourly\nDates: 06/14/2023 through 06/16/2023 in LST\nLocation: Latitude  48.1 "
        "Longitude 11.6\nALLSKY_SFC_SW_DWN  Irradiance (Wh/m^2)\nYEAR,MO,DY,HR,ALLSKY_SFC_SW_DWN\n",
        "{t:%Y,%m,%d,%H},{v}",
        0,
        1,
    ),
    "NSRDB": (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
        "NSRDB,1,48.1,11.6,1,520,1\nYear,Month,Day,Hour,Minute,Clearsky GHI,GHI\n",
        "{t:%Y,%m,%d,%H,%M},1,{v}",
        0.5,
        1,
    ),
    "MIDC": ("DATE (MM/DD/YYYY),MST,Global Horiz [W/m^2]\n", "{t:%m/%d/%Y,%H:%M},{v}", -7, 1),
    "SRML": ("94255\t2023\t1000\t0\n", "{b:%j}\t{h}00\t{v}\t12", -8, 1),
    "EPW": (
        "LOCATION,M,-,DEU,x,1,48.1,11.6,1.0,520\nDESIGN CONDITIONS,0\n"
        + "x\n" * 5
        + "DATA"
        + "," * 6
        + "\n",
        "{b:%Y,%m,%d},{h},60,x" + ",0" * 7 + ",{v}" + ",0" * 21,
        1,
        1,
    ),
    "CAMS": (
        "# Title: CAMS Radiation Service\n# Latitude (north): 48.1\n# Longitude (east): 11.6\n"
        "# Summarization (integration) period: 0 year 0 month 0 day 1 h 0 min 0 s\n"
        "# Observation period;Clear sky GHI;GHI\n",
        "{b:%Y-%m-%dT%H:%M:%S}.0/{t:%Y-%m-%dT%H:%M:%S}.0;1;{v}",
        0,
        1,
    ),
    "PVGIS": (PVGIS_HOURLY.format(0), "{t:%Y%m%d:%H%M},{v},9,0", -0.5, 1),
}


def written(name):
    header, row, hours, factor = LAYOUTS[name]
    timestamps = TRUTH["time"] + pd.Timedelta(hours=hours)
    before = timestamps - pd.Timedelta(hours=1)
    return header + "".join(
        row.format(t=t, b=b, h=b.hour + 1, v=round(v * factor, 6)) + "\n"
        for t, b, v in zip(timestamps, before, TRUTH["ghi"], strict=True)
    )


@pytest.mark.parametrize("name", LAYOUTS)
def test_provider_needs_no_keys_but_coordinates(tmp_path, name):
    text = written(name)
    path = write(tmp_path, text, encoding="cp932" if name == "JMA" else "cp1252")
    measurements = load(path, site=None if "48" in LAYOUTS[name][0] else MUNICH)
    assert_series(measurements, TRUTH, atol=0.01)
    assert (measurements.site.latitude, measurements.site.longitude) == (48.1, 11.6)
    assert (measurements.layout.format, measurements.warnings) == (name, [])


def test_nsrdb_keeps_its_conventions_after_a_spreadsheet(tmp_path):
    text = "Downloaded in May\n" + written("NSRDB").replace(",", ";").replace(".", ",").lower()
    assert_series(load(write(tmp_path, text), site=None), TRUTH)


def test_pvgis_json_and_a_tilted_plane(tmp_path):
    timestamps = (TRUTH["time"] - pd.Timedelta(minutes=30)).dt.strftime("%Y%m%d:%H%M")
    inputs = {"location": {"latitude": 48.1, "longitude": 11.6, "elevation": 520}}
    inputs["mounting_system"] = {"fixed": {"slope": {"value": 0}}}
    rows = pd.DataFrame({"time": timestamps, "G(i)": TRUTH["ghi"], "Int": 0}).to_dict("records")
    text = json.dumps({"inputs": inputs, "outputs": {"hourly": rows}, "meta": {"inputs": {}}})
    assert_series(load(write(tmp_path, text), site=None), TRUTH)
    for tilted in (
        text.replace('"value": 0', '"value": 30'),
        written("PVGIS").replace("e: 0", "e: 30"),
    ):
        with pytest.raises(HeliocastError, match="tilted"):
            load(write(tmp_path, tilted), site=None)


def test_pvgis_epw_is_in_utc_at_its_stated_offset(tmp_path):
    text = written("EPW").replace("x\nDATA", "COMMENTS 2,Irradiance Time Offset (h):-1.3333\nDATA")
    expected = TRUTH.assign(time=TRUTH["time"] + pd.Timedelta(minutes=10))
    assert_series(load(write(tmp_path, text), site=None), expected)


def test_epw_codes_differ_by_column(tmp_path):
    text = written("EPW").replace(",x,0,0,0,0,", ",x,99.9,9.9,999,99999,", 1)
    text = text.replace(",x,0,0,0,0,", ",x,20,9.9,99,99950,")
    past = load(write(tmp_path, text), site=None, past=["temp_air", "relative_humidity"]).past
    np.testing.assert_array_equal(past[:2], [[np.nan, np.nan], [20, 99]])


def test_pvgis_typical_year(tmp_path):
    truth = weather(start="2013-01-01", days=365)
    starts = truth["time"] - pd.Timedelta(hours=1)
    rows = (
        f"{2012 + t.month}{t:%m%d:%H%M},{v}\n" for t, v in zip(starts, truth["ghi"], strict=True)
    )
    months = "".join(f"{month},{2012 + month}\n" for month in range(1, 13))
    head = f"{PVGIS}Irradiance Time Offset (h):\t0.5\nmonth,year\n{months}time(UTC),G(h)\n"
    measurements = load(write(tmp_path, head + "".join(rows)), site=None)
    assert_series(measurements, truth)
    assert "no measured series" in measurements.warnings[0]


@pytest.mark.parametrize(
    "place", ["37.70  105.92 2317 m version 1", "37.70 -105.92 2317 -7  version 1"]
)
def test_surfrad_and_solrad_are_west_in_utc_and_timestamped_at_the_end(tmp_path, place):
    rows = "".join(
        f" 2016   1  1  1 17  {minute} 17.000  70.00 {value:7.1f} 0" + "     1.0 0" * 19 + "\n"
        for minute, value in enumerate([400, -9999.9, 402])
    )
    own = load(write(tmp_path, f" Alamosa\n   {place}\n{rows}"), site=None).finer
    assert own.site.longitude == -105.92
    assert by_end(own).dropna().to_dict() == {
        pd.Timestamp("2016-01-01 17:00Z"): 400,
        pd.Timestamp("2016-01-01 17:02Z"): 402,
    }


def test_gzipped_bsrn_is_timestamped_at_the_start(tmp_path):
    head = "*U0001\n 21  6 2016  1\n*U0004\n -1 -1 -1\n 13  2\naddress\n"
    head += f"{'phone':20} fax\n{'ip':15} mail\n 138.100 191.600  520 XXXXX\n -1 -1 -1\n*U0100\n"
    rest = "   1.0  500  500    500   1.0  500  500"
    rows = "".join(
        f" 14 {minute:4}   {value:4}{rest}\n            100{rest}     20.0  50.0  950\n"
        for minute, value in [(600, 800), (601, -999), (602, 802)]
    )
    (tmp_path / "pay0616.dat.gz").write_bytes(gzip.compress((head + rows).encode()))
    own = load(tmp_path / "pay0616.dat.gz", site=None).finer
    assert (own.site.latitude, own.site.longitude) == pytest.approx((48.1, 11.6))
    assert by_end(own).dropna().to_dict() == {
        pd.Timestamp("2016-06-14 10:01Z"): 800,
        pd.Timestamp("2016-06-14 10:03Z"): 802,
    }


def test_tmy3_is_put_on_one_year():
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    measurements = load(path, site=None)
    assert (
        measurements.table["value"].tolist()
        == pd.read_csv(path, skiprows=1)["GHI (W/m^2)"].tolist()
    )
    assert f"{measurements.table['start'][0]:%m-%d %H:%M}" == "01-01 05:00"
    assert "no measured series" in measurements.warnings[0]


def test_files_of_different_sites_are_not_joined(tmp_path):
    write(tmp_path, written("NSRDB"), "a.csv")
    write(tmp_path, written("NSRDB").replace("48.1", "47.1"), "b.csv")
    with pytest.raises(HeliocastError, match="not one series"):
        load(tmp_path, site=None)


def test_real_files_give_their_true_values_from_the_command_line(shared, tmp_path):
    cases = yaml.safe_load((shared / "formats" / "cases.yaml").read_text(encoding="utf-8"))
    for name, case in cases.items():
        keys = [f"data.{key}={value}" for key, value in case["keys"].items()]
        out = tmp_path / f"{name}.csv"
        assert main(["inspect", f"data.path={shared / 'formats' / name}", *keys, f"out={out}"]) == 0
        table = pd.read_csv(out, parse_dates=["start", "end"], dtype={"flag": "str"})
        found = table.loc[(table["start"] <= case["at"]) & (case["at"] < table["end"]), "ghi"]
        assert found.item() == pytest.approx(case["ghi"], abs=0.01), name
        assert (table["flag"] == "stuck").sum() == (5702 if name == "workbook.xlsx" else 0), name


def test_real_files_that_deserve_a_warning_or_a_refusal(shared):
    keys = {"latitude": 18.84, "longitude": -99.236, "timezone": "Etc/GMT+6", "ghi": "I_glo_Avg"}
    shifted = load(shared / "formats" / "logger-clock-shift.csv", site=None, **keys)
    assert "(60 minutes) ahead from 2011-04-13 to 2011-10-31" in " ".join(shifted.warnings)
    for name, cause in [("pvgis-tilted.csv", "tilted"), ("open-meteo-no-ghi.csv", "precipitation")]:
        with pytest.raises(HeliocastError, match=cause):
            load(shared / "formats" / name, site=None)


@pytest.mark.parametrize("table", ["sites.csv", "surfrad/sites.csv"])
def test_real_sites_are_accepted_and_hardly_flagged(shared, table):
    for source in resolve_sources({"sites": shared / "data" / table}):
        flags = Reader(source).read().table["flag"]
        # Temixco's clock was an hour ahead for five days, and lyngby's dome had frost.
        assert (~flags.isin(["", "missing"])).mean() < 0.01, source.name
        assert (~flags.isin(["", "missing", "clock", "tilt"])).mean() < 1e-4, source.name
