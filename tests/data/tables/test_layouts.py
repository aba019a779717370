"""A series written in many ways reads back the same, or is refused with the cause."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loading import assert_series, load, write
from synthetic import weather

from heliocast.core.errors import HeliocastError

TRUTH = weather(start="2023-10-27", days=4, step="30min")  # across the end of summer time
UNITS = {"W/m2": 1, "W/m²": 1, "Wh/m^2": 0.5, "kWh/m2": 5e-4, "J/cm2": 0.18, "MJ m-2": 1.8e-3}
DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%m/%d/%y",
    "%Y%m%d",
    "%d-%b-%Y",
    "%Y/%m/%d",
]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.%f", "%H:%M%z", "%H:%M %Z"]


def time_columns(draw, local):
    date, clock = draw(st.sampled_from(DATES)), draw(st.sampled_from(CLOCKS))
    parts = {
        name: local.dt.strftime(f"%{code}")
        for name, code in zip(["Year", "Month", "Day", "Hour", "Minute"], "YmdHM", strict=True)
    }
    before = local - pd.Timedelta(seconds=1)
    return draw(
        st.sampled_from(
            [
                {"Timestamp": local.dt.strftime(f"{date} {clock}")},
                {"when": local.dt.strftime(f"{date} {clock}")},
                {"Date": local.dt.strftime(date), "Time": local.dt.strftime(clock)},
                {"Date": local.dt.strftime(date), "Time": local.dt.strftime("%H%M").astype(int)},
                {
                    "Date": before.dt.strftime(date),
                    "Time": local.dt.strftime("%H:%M").replace("00:00", "24:00"),
                },
                {
                    "time": local.map(pd.Timestamp.timestamp).astype(int)
                    * draw(st.sampled_from([1, 1000]))
                },
                parts,
            ]
        )
    )


@settings(max_examples=100)
@given(st.data())
def test_random_layout_reads_back(tmp_path_factory, data):
    draw = data.draw
    zone = draw(st.sampled_from(["UTC", "Europe/Berlin", "Etc/GMT-1"]))
    label, earlier = draw(st.sampled_from([("end", 0), ("middle", 15), ("start", 30)]))
    local = (TRUTH["time"] - pd.Timedelta(minutes=earlier)).dt.tz_convert(zone)
    unit, mark = draw(st.sampled_from(list(UNITS))), draw(st.sampled_from(".,"))
    name = draw(st.sampled_from(["ghi", "Global Horiz", "Solar Radiation", "Globalstrahlung"]))
    unit_row = draw(st.booleans())
    values = (TRUTH["ghi"] * UNITS[unit]).map("{:.8f}".format).str.replace(".", mark)
    blocks = [
        time_columns(draw, local),
        {name if unit_row else f"{name} ({unit})": values},
        {"Température": "12", "site": "Mün; a,b"},
    ]
    table = pd.DataFrame(
        {k: v for block in draw(st.permutations(blocks)) for k, v in block.items()}
    )
    rows = table.to_numpy().tolist()[:: draw(st.sampled_from([1, -1]))]
    if zone != "Europe/Berlin":  # a repeated hour is told apart by order
        np.random.default_rng(0).shuffle(rows)
    case = draw(st.sampled_from([str, str.upper, str.lower]))
    above = draw(
        st.sampled_from([[], [["Export"], []], [["Station", "Roof"], ["From", "2023-10-27"]]])
    )
    units = [[unit if column == name else "" for column in table]] if unit_row else []
    rows.insert(draw(st.integers(0, len(rows))), [])
    below = draw(st.sampled_from([[], [["Total", "123"]], [list(table)]]))
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows([*above, list(map(case, table)), *units, *rows, *below])
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    path = write(tmp_path_factory.mktemp("layout"), text.getvalue(), encoding=encoding)
    assert_series(load(path, timezone=zone, label=label), TRUTH, atol=1e-3)


@settings(max_examples=80)
@given(st.data())
def test_damaged_file_never_gives_a_traceback(tmp_path_factory, data):
    content = bytearray(TRUTH[:40].to_csv(index=False).encode())
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        junk = data.draw(st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n", b"9999"]))
        content[at : at + data.draw(st.integers(0, 30))] = junk
    path = tmp_path_factory.mktemp("damaged") / "data.csv"
    path.write_bytes(content)
    try:
        assert len(load(path, timezone="UTC").table) > 0
    except HeliocastError as error:
        assert len(str(error).splitlines()) <= 3


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packed_file(tmp_path, pack):
    (tmp_path / "data").write_bytes(pack(TRUTH.to_csv(index=False).encode()))
    assert_series(load(tmp_path / "data"), TRUTH)


def test_zip_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("README.txt", "Thanks")
        archive.writestr("a.csv", TRUTH[:99].to_csv())
        archive.writestr("b.csv", TRUTH[99:].to_csv())
    assert_series(load(tmp_path / "data.zip"), TRUTH)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_parquet_and_frames_at_any_resolution(tmp_path, unit):
    frame = TRUTH.assign(time=TRUTH["time"].dt.as_unit(unit))
    frame.set_index("time").to_parquet(tmp_path / "data.parquet")
    arrow = frame.convert_dtypes(dtype_backend="pyarrow")
    for data in (tmp_path / "data.parquet", frame, frame.set_index("time"), arrow):
        assert_series(load(data), TRUTH)


def test_workbook_with_a_cover_sheet_and_separate_date_and_time(tmp_path):
    table = pd.DataFrame({"Date": TRUTH["time"].dt.date, "Time": TRUTH["time"].dt.time})
    with pd.ExcelWriter(tmp_path / "data.xlsx") as workbook:
        pd.DataFrame({"About": ["Roof station"]}).to_excel(workbook, sheet_name="cover")
        table.assign(GHI=TRUTH["ghi"]).to_excel(workbook, sheet_name="data", startrow=2, startcol=1)
    assert_series(load(tmp_path / "data.xlsx", timezone="UTC"), TRUTH)


@pytest.mark.parametrize(
    "header, row",
    [
        ("", "{:%Y-%m-%d %H:%M},{}"),
        ("time ghi\n", "{:%Y-%m-%d %H:%M} {}"),
        ("date time ghi\n", "{:%Y-%m-%d %H:%M} {}"),
        ("# Date and time    Solar radiation\n", "  {:%d/%m/%Y %I:%M %p}   {:8.2f}"),
        ("time,ghi\n", '"{:%a, %d %b %Y %H:%M:%S} GMT",{}'),
        ("time,ghi\n", "{:%Y%m%dT%H%M%SZ},{}"),
        ("time,ghi\n", "{:%H:%M %d.%m.%Y},{},,"),
        ("time, ghi\n", '"{:%y/%m/%d %H:%M}", "{} W/m²"'),
        ('"time,ghi"\n', '"{:%Y-%m-%d %H:%M},{}"'),
        ("date,time,half,ghi\n", "{:%Y-%m-%d,%I:%M,%p},{}"),
        ("date,time,ghi\n", "{:%Y-%m-%d,%H%M%S},{}"),
        ("year,doy,hhmm,value\n", "{:%Y,%j,%H%M},{}"),
    ],
)
def test_other_layouts(tmp_path, header, row):
    lines = "".join(f"{row.format(*values)}\n" for values in TRUTH.itertuples(index=False))
    assert_series(load(write(tmp_path, header + lines), timezone="UTC"), TRUTH)


def test_spreadsheet_day_numbers(tmp_path):
    days = (TRUTH["time"] - pd.Timestamp("1899-12-30", tz="UTC")) / pd.Timedelta(days=1)
    path = write(tmp_path, TRUTH.assign(time=days.round(6)).to_csv(index=False))
    assert_series(load(path, timezone="UTC"), TRUTH)


def test_folder_of_daily_files_whose_columns_move_and_dates_are_ambiguous(tmp_path):
    truth = weather(start="2023-04-10", days=5)
    for day, rows in truth.groupby(truth["time"].dt.day):
        rows = rows.assign(time=rows["time"].dt.strftime("%d/%m/%Y %H:%M"))
        rows.iloc[:, :: (-1) ** day].to_csv(tmp_path / f"{day}.csv", index=False)
    write(tmp_path, "time,ghi\n", "16.csv")
    for path in (tmp_path, tmp_path / "1*.csv"):
        measurements = load(path, timezone="UTC")
        assert_series(measurements, truth)
        assert "16.csv" in measurements.warnings[0]


def test_ambiguous_dates_are_refused_until_the_order_is_given(tmp_path):
    truth = weather(start="2023-04-02", days=4)
    path = write(tmp_path, truth.to_csv(index=False, date_format="%m/%d/%Y %H:%M"))
    with pytest.raises(HeliocastError, match=r"ambiguous.*data\.date_order"):
        load(path, timezone="UTC")
    assert_series(load(path, timezone="UTC", date_order="mdy"), truth)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda text: text.replace("+00:00", ""), "data.timezone"),
        (lambda text: text.replace(".", ","), "semicolons"),
        (lambda text: text.replace("ghi", "poa_global"), "'time', 'poa_global'"),
        (lambda text: text.replace("ghi", "ghi (mW/cm2)"), "data.scale"),
        (lambda text: text.replace("\n", ",1\n").replace("ghi,1", "ghi_a,ghi_b"), "ghi_a.*ghi_b"),
        (lambda text: text.replace("+00:00", " IST"), "IST"),
        (lambda text: text.replace(":30:", ":77:"), "unreadable"),
        (lambda text: text.replace(".", "x"), "no numbers"),
        (lambda text: re.sub(r" (..):(..):00\+00:00", r" \1:\2 - \1:59", text), "ranges"),
        (lambda text: text[:9], "no rows"),
        (lambda text: "\x89PNG\1\2\3\4" * 50, "not text"),
    ],
)
def test_refusal_names_the_cause(tmp_path, change, cause):
    with pytest.raises(HeliocastError, match=cause):
        load(write(tmp_path, change(TRUTH.to_csv(index=False))))


def test_column_by_fragment_and_first_of_identical_names(tmp_path):
    table = TRUTH.assign(b=1, c=2).set_axis(
        ["time", "Pyr (roof)", "Pyr (roof)", "Pyr (mast)"], axis=1
    )
    path = write(tmp_path, table.to_csv(index=False))
    assert_series(load(path, ghi="ROOF"), TRUTH)
    with pytest.raises(HeliocastError, match="several"):
        load(path, ghi="pyr")


def test_missing_value_codes_and_scale(tmp_path):
    codes = ["-999", "-9999.9", "NAN", "-", "#N/A", "", "9999", "inf", "error"]
    table = TRUTH.astype({"ghi": object})
    table.loc[20 : 19 + len(codes), "ghi"] = codes
    expected = 1.1 * TRUTH["ghi"].mask(table["ghi"].isin(codes))
    measurements = load(write(tmp_path, table.to_csv(index=False)), scale=1.1)
    assert_series(measurements, TRUTH.assign(ghi=expected))
