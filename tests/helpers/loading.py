"""Short ways for tests to load a file or a frame."""

from dataclasses import asdict
from json import dumps, loads

import numpy as np
import pandas as pd
from synthetic import MUNICH, site_keys

from heliocast.data.reader import Reader
from heliocast.data.site_data import Window, station_from
from heliocast.data.sources import make_source


def load(data, site=MUNICH, **keys):
    """`data` is a path or a frame; with `site=None` the coordinates come from the file."""
    keys = (site_keys(site) if site else {}) | keys
    if isinstance(data, pd.DataFrame):
        return Reader(make_source(keys), frame=data).read()
    return Reader(make_source(keys | {"path": data})).read()


def load_live(trained, data, **window):
    """Read `data` as a model of `trained` would, once its station has been through JSON."""
    station = station_from(loads(dumps(asdict(trained.station))))
    if isinstance(data, pd.DataFrame):
        reader = Reader.for_station(station, {}, data)
    else:
        reader = Reader.for_station(station, {"path": data})
    return reader.read(Window(live=True, **window))


def write(folder, text, name="data.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return path


def by_end(measurements, column="value"):
    return measurements.table.set_index("end")[column]


def assert_series(measurements, truth, atol=1e-6):
    """`truth` is a frame like that of `synthetic.weather`."""
    assert measurements.table["end"].tolist() == truth["time"].tolist()
    np.testing.assert_allclose(measurements.table["value"], truth["ghi"], atol=atol)
