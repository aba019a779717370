"""The general reader: any container gives the same columns, times and numbers."""

import json

import numpy as np
import pandas as pd
import pytest
from loading import assert_series, load, write
from synthetic import weather

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.read_spec import WEATHER_KEYS
from heliocast.data.tables.columns import find_named
from heliocast.data.tables.documents import (
    errors_in,
    read_documents,
    read_times,
)
from heliocast.data.tables.numbers import read_numbers
from heliocast.data.tables.timestamps import TimestampFormat

TRUTH = weather(days=2)
TEXT = TRUTH.assign(time=TRUTH["time"].dt.strftime("%Y-%m-%dT%H:%MZ"))
RECORDS = TEXT.to_dict("records")
SHAPES = {
    "records": json.dumps(RECORDS),
    "nested records": json.dumps({"site": {"tags": ["a", "b"], "rows": RECORDS}}, indent=1),
    "lines": TEXT.to_json(orient="records", lines=True),
    "columns": json.dumps({"result": TEXT.to_dict("list")}),
    "rows": json.dumps([list(TEXT), *TEXT.to_numpy().tolist()]),
    "pairs": json.dumps({"points": TEXT.to_numpy().tolist()}),
    "by timestamp": TEXT.set_index("time")["ghi"].to_json(),
    "by column": TEXT.set_index("time").to_json(),
    "split": TEXT.set_index("time").to_json(orient="split"),
    "pages": json.dumps([{"page": 1, "rows": RECORDS[:9]}, {"page": 2, "rows": RECORDS[9:]}]),
    "objects": json.dumps(
        [{"ts": t.timestamp(), "sky": {"ghi": v}} for t, v in TRUTH.itertuples(index=False)]
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_json_of_any_usual_shape(tmp_path, shape):
    assert_series(load(write(tmp_path, SHAPES[shape], "data.json")), TRUTH)


def test_json_states_its_zone_place_and_units(tmp_path):
    local = (TRUTH["time"] + pd.Timedelta(hours=2)).dt.strftime("%Y-%m-%dT%H:%M")
    reply = {"latitude": 48.1, "longitude": 11.6, "elevation": 520, "utc_offset_seconds": 7200}
    reply["hourly_units"] = {"time": "iso8601", "shortwave_radiation": "kW/m²"}
    reply["hourly"] = {"time": list(local), "shortwave_radiation": list(TRUTH["ghi"] / 1000)}
    assert_series(load(write(tmp_path, json.dumps(reply)), site=None), TRUTH)


def test_a_damaged_json_line_costs_that_line(tmp_path):
    lines = SHAPES["lines"].splitlines()
    lines[11] = lines[11][:20]
    measurements = load(write(tmp_path, "\n".join(lines)))
    assert_series(measurements, TRUTH.assign(ghi=TRUTH["ghi"].mask(TRUTH.index == 11)))
    assert "line 12" in measurements.warnings[0]
    with pytest.raises(HeliocastError, match="cut short"):
        load(write(tmp_path, SHAPES["nested records"][:500]))


def test_two_time_columns_in_a_folder(tmp_path):
    write(tmp_path, "Run 7\nIssued;Valid (UTC+2);GHI\n31.05.2024 12:00;01.06.2024 12:00;512,5\n")
    write(tmp_path, "nothing yet", "empty.csv")
    findings = Findings()
    (document,) = read_documents(str(tmp_path), findings, keys=WEATHER_KEYS)
    table = document.table
    issued, valid, ghi = (find_named(table, name, "key") for name in ("issued", "valid", "ghi"))
    cells = table.read([issued, valid, ghi])
    assert read_times(document, {valid: cells[valid]}, TimestampFormat(), findings)[0][0].hour == 10
    times, _ = read_times(document, {issued: cells[issued]}, TimestampFormat("UTC"), findings)
    assert times[0].hour == 12
    np.testing.assert_array_equal(read_numbers(cells[ghi], "ghi", findings), [512.5])
    assert "empty.csv" in findings.warnings[0]
    with (
        pytest.raises(HeliocastError, match=r"^data\.csv: .* data\.nwp_timezone=UTC"),
        errors_in(document.name),
    ):
        read_times(document, {issued: cells[issued]}, TimestampFormat(), findings)
