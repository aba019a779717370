"""Damaged files that `scripts/fuzz.py` found, and their like: a series or a refusal, quickly."""

import json

import pytest
from loading import load, write

from heliocast.core.errors import HeliocastError

FILES = {
    "a separator in a packed time": "time;ghi\n19990613050;1\n199906'130600;2\n199906130700;3\n"
    + "199906130800;4\n199906130900;5\n199906131000;6\n",
    "only a skipped hour": "time,ghi\n2024-03-31 02:30,1\n",
    "deep lists of records": '[{"a":' * 400 + "1" + "}]" * 400,
    "deeper than JSON allows": "[" * 100_000,
    "half a character": json.dumps([{"time": "2024-06-13 10:00", "ghi": 1, "note": "\ud800"}]),
    "a broken Parquet footer": "PAR1" + "\0" * 20 + "PAR1",
}


@pytest.mark.parametrize("name", FILES)
def test_no_traceback(tmp_path, name):
    try:
        assert len(load(write(tmp_path, FILES[name]), timezone="Europe/Berlin", step="1h").table)
    except HeliocastError as error:
        assert len(str(error).splitlines()) == 1
