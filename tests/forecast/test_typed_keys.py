"""Which setting reads a live file: a typed key, a changed header, or the one saved at training."""

import numpy as np
import pandas as pd
import pytest
from synthetic import site_keys, weather

import heliocast
from heliocast import HeliocastError

NOON = pd.Timestamp("2023-04-16T10:00Z")
TRUTH = weather(days=16)


def write(path, ghi="ghi [W/m2]", time="time [UTC]", factor=1):
    wall = TRUTH["time"].dt.tz_convert(None)
    pd.DataFrame({time: wall, ghi: TRUTH["ghi"] * factor}).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("typed")
    settings = {"figures": False, "logger": None}
    path = write(folder / "site.csv")
    heliocast.train(path, "persistence", settings=settings, folder=folder / "run", **site_keys())
    return folder


def forecast(folder, path=None, **keys):
    return heliocast.load(folder / "run").forecast(path, at=NOON, **keys)


def assert_as_at_training(folder, table):
    expected = forecast(folder, folder / "site.csv")
    assert expected["forecast"].min() > 0
    np.testing.assert_allclose(table["forecast"], expected["forecast"])


@pytest.mark.parametrize(
    "header, key",
    [({"ghi": "ghi [kJ/m2]"}, {"unit": "W/m2"}), ({"time": "time [UTC+2]"}, {"timezone": "UTC"})],
)
def test_a_typed_key_wins_over_a_changed_header(folder, tmp_path, header, key):
    table = forecast(folder, write(tmp_path / "live.csv", **header), **key)
    assert_as_at_training(folder, table)
    assert any("is used as given" in each["message"] for each in table.attrs["warnings"])


def test_a_changed_header_wins_over_the_saved_unit(folder, tmp_path):
    path = write(tmp_path / "live.csv", ghi="ghi [kW/m2]", factor=0.001)
    assert_as_at_training(folder, forecast(folder, path))


@pytest.mark.parametrize("cell, factor", [("W/m2", 0.001), ("Wh/m2", 1)])
def test_a_site_tables_cell_is_typed_only_if_it_has_changed(folder, tmp_path, cell, factor):
    write(tmp_path / "live.csv", ghi="ghi [kW/m2]", factor=factor)
    (tmp_path / "sites.csv").write_text(f"name,path,unit\nsite,live.csv,{cell}\n")
    assert_as_at_training(folder, forecast(folder, sites=tmp_path / "sites.csv"))


@pytest.mark.parametrize("key", ["time", "ghi"])
def test_a_typed_column_that_is_absent_is_refused(folder, key):
    with pytest.raises(HeliocastError, match="no_such_column"):
        forecast(folder, folder / "site.csv", **{key: "no_such_column"})


def test_a_frame_from_read_is_not_scaled_twice(folder):
    frame = heliocast.read(folder / "site.csv", scale=0.9, **site_keys())
    from_frame = heliocast.pretrained().forecast(frame, at=NOON)
    from_file = heliocast.pretrained().forecast(
        folder / "site.csv", at=NOON, scale=0.9, **site_keys()
    )
    np.testing.assert_allclose(from_frame["forecast"], from_file["forecast"])
