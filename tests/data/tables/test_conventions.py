"""Zones, labels, units, flags and codes, as their providers document them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from loading import assert_series, by_end, load, load_live, write
from synthetic import weather

from heliocast.core.errors import HeliocastError

HOUR = pd.Timedelta(hours=1)
TRUTH = weather(start="2023-06-14", days=2)
SPRING = weather(start="2023-03-23", days=6, step="30min")


def lines(pattern, truth=TRUTH, shift=0, factor=1):
    rows = zip(truth["time"] + shift * HOUR, truth["ghi"] * factor, strict=True)
    return "".join(
        pattern.format(t=t, v=round(v, 6), minute=60 * t.hour + t.minute) + "\n" for t, v in rows
    )


@pytest.mark.parametrize("form", ["text", "zoned", "unix"])
def test_a_wrong_offset_can_be_overridden(form):
    wall = SPRING["time"].dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
    zoned = wall.dt.tz_localize("Etc/GMT+7")
    unix = wall.dt.tz_localize("UTC").map(pd.Timestamp.timestamp)
    frame = SPRING.assign(time={"text": zoned.astype(str), "zoned": zoned, "unix": unix}[form])
    trained = load(frame, ignore_offset=True, timezone="Europe/Berlin")
    assert_series(trained, SPRING)
    assert_series(load_live(trained, frame[20:22]), SPRING[20:22])
    with pytest.raises(HeliocastError, match=r"data\.timezone"):
        load(frame, ignore_offset=True)


def test_two_names_of_a_zone_mean_summer_time():
    wall = SPRING["time"].dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
    assert_series(load(pd.DataFrame({"Date-Time (CEST/CET)": wall, "ghi": SPRING["ghi"]})), SPRING)


def test_notes_on_the_columns_give_zone_label_and_unit(tmp_path):
    head = (
        "#Date: 2024-01-05 10:00 EST\n#Time - reference UTC+2, centre of the averaging interval\n"
    )
    head += "#GHI - Global horizontal irradiation [kWh/m2]\nDate;Time;GHI\n"
    assert_series(
        load(write(tmp_path, head + lines("{t:%d.%m.%Y;%H:%M};{v}", TRUTH, 1.5, 1e-3))), TRUTH
    )


@pytest.mark.parametrize(
    "head, row, keys",
    [
        ("Year\tDoY\tHour\tRg\n-\t-\t-\tWm-2\n", "{t:%Y\t%j}\t{hours}\t{v}", {}),
        ("", "9;{t:%Y;%j};{minute};{v}", {"time": "column2,column3,column4", "ghi": "column5"}),
        ("year,doy,min,ghi\n", "{t:%Y,%j},{minute},{v}", {}),
        ("", "77 {t:%Y%m%d %H%M} {v}", {"ghi": "column4"}),
        ("         Solar\nDate Time Rad.\n-----\n", "{t:%d/%m/%y %I:%M}{half} {v}", {}),
    ],
)
def test_clock_times(tmp_path, head, row, keys):
    def text(truth):
        return head + "".join(
            row.format(
                t=t,
                v=v,
                minute=60 * t.hour + t.minute,
                hours=t.hour + t.minute / 60,
                half="ap"[t.hour // 12],
            )
            + "\n"
            for t, v in truth.itertuples(index=False)
        )

    trained = load(write(tmp_path, text(SPRING)), timezone="UTC", **keys)
    assert_series(trained, SPRING)
    assert_series(load_live(trained, write(tmp_path, text(SPRING[19:22]))), SPRING[19:22])


def test_two_pairs_of_date_and_time_are_offered_as_pairs(tmp_path):
    path = write(tmp_path, lines("9 {t:%Y%m%d %H%M} {t:%Y%m%d %H}05 {v}"))
    with pytest.raises(HeliocastError, match=r"data\.time=\[column2,column3\]"):
        load(path, timezone="UTC", ghi="column6")


@pytest.mark.parametrize(
    "unit, factor",
    [
        ("Ly", 3600 / 41_840),
        ("Ly/day", 86_400 / 41_840),
        ("langleys/min", 60 / 41_840),
        ("MJ/m*m", 0.0036),
        ("MJ/hr", 0.0036),
        ("W/sq.m", 1),
    ],
)
def test_units(unit, factor):
    frame = pd.DataFrame({"time": TRUTH["time"], f"Sol Rad ({unit})": TRUTH["ghi"] * factor})
    assert_series(load(frame), TRUTH)


def test_light_is_refused_unless_there_is_irradiance_or_a_factor():
    frame = pd.DataFrame({"time": TRUTH["time"], "Solar Radiation (lx)": 120 * TRUTH["ghi"]})
    with pytest.raises(HeliocastError, match="lux"):
        load(frame)
    assert_series(load(frame, unit="W/m2", scale=1 / 120), TRUTH)
    assert_series(load(frame.assign(**{"Solar (W/m2)": TRUTH["ghi"]})), TRUTH)


def test_keys_that_made_up_for_an_unknown_unit_still_hold_for_an_old_model():
    frame = pd.DataFrame({"time": TRUTH["time"], "rad (Ly)": TRUTH["ghi"] * 3600 / 41_840})
    new = load(frame, unit="J/cm2", scale=4.184)
    old = replace(new.layout, columns={}, stated=dict.fromkeys(new.layout.stated))
    assert_series(load_live(replace(new, layout=old), frame), TRUTH)


def test_dwd_is_an_hour_ahead_before_2000(tmp_path):
    truth = weather(start="1999-12-30", days=4, step="10min")
    truth = truth[~truth["time"].between("1999-12-31 23:00Z", "1999-12-31 23:59Z")]
    ahead = truth.assign(time=truth["time"] + (truth["time"].dt.year < 2000).astype(int) * HOUR)
    text = "STATIONS_ID;MESS_DATUM;QN;GS_10;eor\n" + lines(
        "1;{t:%Y%m%d%H%M};3;{v};eor", ahead, 0, 0.06
    )
    np.testing.assert_allclose(
        by_end(load(write(tmp_path, text)))[truth["time"]], truth["ghi"], atol=1e-3
    )


def test_dwd_hours_end_at_their_time_in_utc(tmp_path):
    truth = weather(start="2022-11-01 00:10", days=3)
    head = "STATIONS_ID;MESS_DATUM;FD_LBERG;FG_LBERG;MESS_DATUM_WOZ;eor\n"
    text = head + lines("1;{t:%Y%m%d%H:%M};1;{v};{t:%Y%m%d%H}:00;eor", truth, 0, 0.36)
    found = load(write(tmp_path, text), past="all")
    assert_series(found, truth, atol=1e-3)
    assert list(found.past) == ["FD_LBERG"]


def test_open_meteo_instants_and_its_daily_block(tmp_path):
    head = "latitude,longitude,elevation,utc_offset_seconds\n48.1,11.6,520,7200\n\n"
    row = "{t:%Y-%m-%dT%H:%M},{v}"
    hourly = head + "time,shortwave_radiation (W/m²)\n" + lines(row, TRUTH, 2)
    daily = "\ntime,shortwave_radiation_sum (MJ/m²)\n2023-06-14,20.1\n2023-06-15,22.3\n"
    instants = head + "time,shortwave_radiation_instant (W/m²)\n" + lines(row, TRUTH, 1.5)
    for text in (hourly + daily, instants):
        assert_series(load(write(tmp_path, text), site=None), TRUTH)


def test_tmy3_layout_keeps_a_real_leap_day(tmp_path):
    truth = weather(start="2020-02-27", days=5)
    head = "1,SITE,BY,1.0,48.1,11.6,520\nDate (MM/DD/YYYY),Time (HH:MM),ETR (W/m^2),GHI (W/m^2)\n"
    rows = (f"{t:%m/%d/%Y},{t.hour + 1:02d}:00,0,{v}\n" for t, v in truth.itertuples(index=False))
    assert_series(load(write(tmp_path, head + "".join(rows)), site=None), truth)


def test_surfrad_flags_hold_for_each_column(tmp_path):
    rows = "".join(
        f" 2016 1 1 1 17 {minute} 17.0 70.0 {400 + minute} {ghi} 1.0 0 800.0 {dni}"
        + " 1.0 0" * 17
        + "\n"
        for minute, (ghi, dni) in enumerate([(0, 0), (2, 0), (0, 2), (0, 1)])
    )
    path = write(tmp_path, f" Alamosa\n 37.70 105.92 2317 m version 1\n{rows}")
    own = load(path, site=None, past="dni").finer
    np.testing.assert_array_equal(own.table["value"], [400, np.nan, 402, 403])
    np.testing.assert_array_equal(own.past["dni"], [800, 800, np.nan, np.nan])


def jma(stations, row):
    names = ",日射量(MJ/㎡)" * 2 + ",風速(m/s)" * 2 + ",雲量(10分比)"
    head = "ダウンロードした時刻：2023/10/22 14:24:08\n\n" + "".join(
        f",{name}" * 5 for name in stations
    )
    head += f"\n年月日時{names * len(stations)}\n" + ",,品質情報,,品質情報," * len(stations) + "\n"
    return head + lines("{t:%Y/%m/%d %H:%M:%S}" + row, TRUTH, 9, 0.0036)


def test_jma_quality_codes(tmp_path):
    rows = jma(["東京"], ",{v},8,3.5,8,10-").splitlines()
    for row, codes in [(10, ",4,3.5,8"), (11, ",5,3.5,2")]:
        rows[5 + row] = rows[5 + row].replace(",8,3.5,8", codes)
    found = load(write(tmp_path, "\n".join(rows) + "\n", encoding="cp932"), past="all")
    assert_series(found, TRUTH.assign(ghi=TRUTH["ghi"].mask(TRUTH.index == 10)), atol=0.01)
    np.testing.assert_array_equal(found.past[10:12], [[3.5, 10], [np.nan, 10]])


def test_jma_weather_in_prose_is_no_input(tmp_path):
    text = jma(["東京"], ",{v},8,3.5,8,晴{t:%d%H}").replace("雲量(10分比)", "天気概況(昼)")
    assert list(load(write(tmp_path, text, encoding="cp932"), past="all").past) == ["風速(m/s)"]


def test_jma_download_of_two_stations(tmp_path):
    path = write(tmp_path, jma(["東京", "大阪"], ",0.1,8,1,8,0,{v},8,1,8,0"), encoding="cp932")
    with pytest.raises(HeliocastError, match=r"東京 日射量.*大阪 日射量"):
        load(path)
    assert_series(load(path, ghi="大阪 日射量"), TRUTH, atol=0.01)


def test_knmi_pressure_of_9999_is_true_and_its_codes_are_weather(tmp_path):
    times = TRUTH["time"] - HOUR
    table = pd.DataFrame(
        {"STN": 260, "YYYYMMDD": times.dt.strftime("%Y%m%d"), "HH": times.dt.hour + 1}
    )
    table = table.assign(
        DD=990 * (table.index == 1), T=150, Q=0.36 * TRUTH["ghi"], P=10_000 - table.index, IX=2
    )
    found = load(write(tmp_path, "# " + table.to_csv(index=False)), past="all")
    assert list(found.past) == ["DD", "T", "P"]
    np.testing.assert_array_equal(found.past[:2], [[0, 150, 10_000], [np.nan, 150, 9999]])
    assert "found these columns: DD, T, P." in " ".join(found.notes)


def test_9999_is_a_code_only_where_it_does_not_continue_the_series():
    frame = TRUTH.assign(pressure=[10_002.0, 9999] * 24, wind=[3.0, 9999] * 24)
    past = load(frame, past=["pressure", "wind"]).past
    assert past.isna().sum().to_dict() == {"pressure": 0, "wind": 24}


def test_all_the_weather_of_a_tmy3_file():
    found = load(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV", site=None, past="all")
    names = {name.partition(" (")[0] for name in found.past}
    assert names >= {"DNI", "Dry-bulb", "RHum", "TotCld", "OpqCld", "Wspd", "Wdir", "Pressure"}
    assert not [name for name in names if "source" in name or "uncert" in name]
