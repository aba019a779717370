"""No row is lost, or read by the wrong header, unnoticed."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, by_end, load, load_live, write
from synthetic import weather

from heliocast.core.errors import HeliocastError

TRUTH = weather(days=4, step="30min")
TABLE = TRUTH.assign(temp=(12 + np.sin(TRUTH.index / 8)).round(1))
LINES = TABLE.to_csv(index=False).splitlines(keepends=True)
NAIVE = TABLE.assign(time=TABLE["time"].dt.tz_localize(None))
HOUR = pd.Timedelta(hours=1)


def without(*rows):
    return TRUTH.assign(ghi=TRUTH["ghi"].mask(TRUTH.index.isin(rows)))


def csv(rows, **names):
    return rows.rename(columns=names).to_csv(index=False)


FIRST = {"time": "time (UTC)", "ghi": "ghi (W/m2)"}
LATER = {
    "the same": csv(NAIVE[70:], **FIRST),
    "unit": csv(NAIVE[70:].assign(ghi=NAIVE["ghi"] / 1000), **FIRST | {"ghi": "ghi (kW/m2)"}),
    "zone": csv(
        NAIVE[70:].assign(time=NAIVE["time"] + 2 * HOUR), **FIRST | {"time": "time (UTC+2)"}
    ),
    "order": "Logger restarted\n\n" + csv(NAIVE[70:][["temp", "time", "ghi"]], **FIRST),
    "wider": csv(NAIVE[70:].assign(wind=3)[["time", "wind", "temp", "ghi"]], **FIRST),
    "narrower": csv(NAIVE[70:][["time", "ghi"]], **FIRST),
}


@pytest.mark.parametrize("change", LATER)
def test_each_part_is_read_by_its_own_header(tmp_path, change):
    path = write(tmp_path, csv(NAIVE[:70], **FIRST) + LATER[change])
    found = load(path)
    assert_series(found, TRUTH)
    assert found.warnings == []
    assert_series(load_live(found, path), TRUTH)
    assert_series(load(path, timezone="UTC", unit="W/m2", ghi="ghi (W/m2)"), TRUTH)


def test_a_new_unit_row_or_preamble_in_mid_file(tmp_path):
    def part(rows, hours, unit, factor):
        rows = rows.assign(time=rows["time"] + hours * HOUR, ghi=rows["ghi"] * factor)
        head = f"Time zone: UTC+{hours}\ntime,ghi,temp\n,{unit},C\n"
        return head + rows.to_csv(index=False, header=False)

    parts = [
        (NAIVE[:60], 1, "W/m2", 1),
        (NAIVE[60:120], 1, "kW/m2", 1e-3),
        (NAIVE[120:], 2, "kW/m2", 1e-3),
    ]
    assert_series(load(write(tmp_path, "".join(part(*each) for each in parts))), TRUTH)


def test_a_new_header_in_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as workbook:
        NAIVE[:70].to_excel(workbook, index=False)
        NAIVE[70:][["time", "temp", "ghi"]].to_excel(workbook, index=False, startrow=72)
    assert_series(load(tmp_path / "data.xlsx", timezone="UTC"), TRUTH)


def test_a_part_without_the_column_is_reported(tmp_path):
    found = load(write(tmp_path, csv(TABLE[:120]) + csv(TABLE[120:][["time", "temp"]])))
    assert_series(found, TRUTH[:120])
    assert "from line 122" in found.warnings[0]


@pytest.mark.parametrize("order", [["time", "ghi", "temp"], ["time", "temp", "ghi"]])
@pytest.mark.parametrize("first", [50, 70])
def test_rows_that_lose_a_column_are_refused_with_their_line(tmp_path, order, first):
    later = TABLE[first:][order[::2]].to_csv(index=False, header=False)
    with pytest.raises(HeliocastError, match=f"line {first + 2}"):
        load(write(tmp_path, csv(TABLE[:first][order]) + later))


def test_rows_without_their_empty_last_cells_are_kept(tmp_path):
    text = csv(TABLE.assign(temp=TABLE["temp"].mask(TABLE.index % 5 == 3))).replace(",\n", "\n")
    assert_series(load(write(tmp_path, text)), TRUTH)


@pytest.mark.parametrize("dates", [["date"], ["year", "month", "day"]])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_dates_in_merged_cells(tmp_path, dates, suffix):
    table = pd.DataFrame({name: getattr(TRUTH["time"].dt, name) for name in dates}).astype(object)
    table = table.mask(table == table.shift())
    table = table.assign(time=TRUTH["time"].dt.strftime("%H:%M"), ghi=TRUTH["ghi"])
    path = tmp_path / f"data.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False)
    assert_series(load(path, timezone="UTC"), TRUTH)


def test_values_without_a_timestamp_are_refused_if_many(tmp_path):
    table = TABLE.assign(time=TABLE["time"].mask(TABLE.index > 100))
    with pytest.raises(HeliocastError, match=r"91 timestamps are unreadable.*line 103"):
        load(write(tmp_path, csv(table)))


@pytest.mark.parametrize("row", [1, 24, 120])
@pytest.mark.parametrize(
    "damage",
    [
        lambda line: f'"{line}',
        lambda line: line.replace(",", ',"', 1),
        lambda line: line.replace(",", ",7,7,", 1),
        lambda line: line.replace("-04-", "-44-"),
        lambda line: line[line.index(",") :],
        lambda line: line.replace(",", ",5x", 1),
        lambda line: "ERROR: time out, no answer, retrying\n",
    ],
)
def test_one_bad_line_costs_that_line_and_is_named(tmp_path, damage, row):
    lines = [*LINES[: row + 1], damage(LINES[row + 1]), *LINES[row + 2 :]]
    found = load_live(load(TABLE), write(tmp_path, "".join(lines)))
    assert_series(found, without(row))
    assert f"line {row + 2}." in found.warnings[0]


def test_two_stray_quotation_marks_do_not_enclose_the_rows_between(tmp_path):
    lines = [f'"{line}' if number in (21, 31) else line for number, line in enumerate(LINES)]
    assert_series(load(write(tmp_path, "".join(lines))), without(20, 30))


def test_a_note_may_span_lines_or_hold_inches(tmp_path):
    table = TRUTH.assign(note=np.where(TRUTH.index == 60, "dome\ncleaned", "INCH"))
    assert_series(load(write(tmp_path, csv(table).replace("INCH", '2" snow'))), TRUTH)


@pytest.mark.parametrize("days, position", [(30, 100), (30, 192), (10, 192), (1, 190)])
def test_a_row_dated_ahead_does_not_become_the_present(days, position):
    row = TRUTH[-1:].assign(time=TRUTH["time"].iloc[-1] + 24 * days * HOUR)
    found = load_live(load(TRUTH), pd.concat([TRUTH[:position], row, TRUTH[position:]]))
    assert_series(found, TRUTH)
    assert f"{row['time'].item():%Y-%m-%d}" in found.warnings[0]


def test_the_first_row_after_an_outage_is_kept():
    for days, until in [(3, False), (30, True)]:
        row = TRUTH[-24:-23].assign(time=TRUTH["time"].iloc[-24] + 24 * days * HOUR)
        at = row["time"].item()
        found = load_live(load(TRUTH), pd.concat([TRUTH, row]), until=at if until else None)
        assert by_end(found).index[-1] == at


def test_a_column_that_merely_holds_the_saved_name_is_not_used():
    trained = load(TABLE, past="temp")
    with pytest.raises(HeliocastError, match="no column 'ghi'"):
        load_live(trained, TABLE.rename(columns={"ghi": "ghi_std"}))
    found = load_live(trained, TABLE.rename(columns={"temp": "temp_module"}))
    assert found.past["temp"].isna().all()


def test_an_absent_input_is_a_gap_with_a_warning():
    trained = load(TABLE.assign(sky=["sun", "rain"] * 96), past=["temp", "sky"])
    found = load_live(trained, TRUTH)
    assert_series(found, TRUTH)
    assert list(found.past) == list(trained.past)
    assert found.past.isna().all(axis=None)
    assert "'temp' of data.past is absent" in found.warnings[0]


def test_a_table_of_notes_beside_the_data_is_passed_over(tmp_path):
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        archive.writestr("data.csv", csv(TRUTH))
        archive.writestr("about.csv", "group,variable,content\n101,OFFSET,-5\n102,SINCE,20110101\n")
    found = load(tmp_path / "site.zip")
    assert_series(found, TRUTH)
    assert "about.csv" in found.warnings[0]
