"""What release 4370ad1 wrote from real data opens whole, and the names that it gave remain."""

import json
import shutil
import sys

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from manual import ROOT, block_with
from operation import QUIET, Dial, meter, start_service
from synthetic import site_keys

import heliocast
from heliocast.cli.main import main
from heliocast.service.access import Access
from heliocast.service.archive import Archive
from heliocast.service.replies import Views
from heliocast.service.routes import build_app

ROUNDING = 2e-3  # the stored tables have four decimals, and networks compute in single precision
SITES = {"lstm": "sonderborg", "nwp": "sonderborg", "gru": "sonderborg", "plants": "gefcom"}
ROOF = ["pv.kwp=[4,2]", "pv.tilt=[30,30]", "pv.azimuth=[90,270]"]  # of the stored plant power


@pytest.fixture(scope="module")
def release(shared):
    return shared / "released-4370ad1"


@pytest.fixture(scope="module")
def names(release):
    return json.loads((release / "surface.json").read_text())["names"]


def assert_kept(released, present):
    """Names may be added anywhere, but none is lost or moved."""
    assert [name for name in present if name in released] == released


def assert_as_stored(table, stored):
    assert_kept(list(stored), list(table))
    assert len(table) == len(stored)
    if len(stored):
        pd.testing.assert_frame_equal(table[list(stored)], stored, atol=ROUNDING, check_dtype=False)


def assert_repeats(release, name, folder, *words):
    forecasts = pd.read_csv(release / f"{name}.csv")
    totals = pd.read_csv(release / f"{name}-totals.csv")
    sites = release.parent / "data" / SITES[name] / "sites.csv"
    for site, rows in forecasts.groupby("site"):
        command = ["predict", f"run={release / name}", f"data.sites={sites}", f"data.site={site}"]
        command += [f"at={rows['issue_time'].iloc[0]}", *words]
        command += [f"out={folder}/forecast.csv", f"totals={folder}/totals.csv"]
        assert main(command) == 0
        assert_as_stored(pd.read_csv(folder / "forecast.csv"), rows.reset_index(drop=True))
        days = totals[totals["site"] == site].reset_index(drop=True)
        found = pd.read_csv(folder / "totals.csv")
        if name == "plants":  # its data are a day late, which the stored range of today ignored
            assert found["forecast"].between(found["q10"], found["q90"], "neither").all()
            days = days.drop(columns=["q10", "q50", "q90"])
        assert_as_stored(found, days)


@pytest.mark.parametrize(("name", "words"), [("lstm", ROOF), ("nwp", []), ("plants", [])])
def test_a_model_gives_its_stored_forecasts_and_totals(name, words, release, tmp_path):
    assert_repeats(release, name, tmp_path, *words)


@pytest.mark.parametrize("name", ["gru", "summed", "debiased"])
def test_a_model_without_its_module_is_refused_with_the_fix(name, release):
    with pytest.raises(heliocast.HeliocastError, match="add plugin=my_networks"):
        heliocast.load(release / name)


def test_the_manuals_encoder_opens_the_model_that_was_trained_with_it(
    release, tmp_path, monkeypatch
):
    (tmp_path / "my_networks.py").write_text(block_with(ROOT / "docs/extending.md", "class Gru"))
    monkeypatch.syspath_prepend(tmp_path)
    try:
        assert_repeats(release, "gru", tmp_path, "plugin=my_networks")
    finally:
        sys.modules.pop("my_networks", None)


def test_the_archive_holds_its_forecasts(release, tmp_path):
    archive = Archive(shutil.copyfile(release / "forecasts.db", tmp_path / "forecasts.db"))
    count = json.loads((release / "surface.json").read_text())["archive"][0]
    values = ["forecast", "reference", "q10", "q50", "q90", "nwp"]
    assert archive.sites() == ["zone1", "zone2"]
    for site, stored in pd.read_csv(release / "plants.csv").groupby("site"):
        table = archive.forecasts(site)
        assert len(table) == count
        assert_as_stored(table[values][: len(stored)], stored[values].reset_index(drop=True))


def test_the_service_carries_on_from_the_archive_with_the_same_replies(release, names, tmp_path):
    archive = shutil.copyfile(release / "forecasts.db", tmp_path / "forecasts.db")
    keys = {"sites": str(release.parent / "data/gefcom/sites.csv"), "site": "zone1"}
    service = start_service(release / "plants", keys, archive, Dial("2012-10-05 00:01"))
    service.tick()
    app = build_app(Views(service, release / "plants"), Access())
    client = TestClient(app, "http://127.0.0.1:8787")
    for route in (name for name in names if name.startswith("/")):
        assert_kept(names[route], fields(client.get(route).json()))
    feed = client.get("/api/sites/zone1/forecast?format=emhass").json()
    assert_kept(names["emhass"], list(feed))


def fields(reply):
    """The keys of a reply, or of its first record, each followed by those of its own records."""
    found = []
    for key, value in (reply[0] if isinstance(reply, list) else reply).items():
        found.append(key)
        if isinstance(value, list) and value and isinstance(value[0], dict):
            found += [f"{key}.{name}" for name in value[0]]
    return found


def test_the_fetched_folder_is_read_with_no_keys(release, names):
    place = {"latitude": 48.1, "longitude": 11.6, "pv": {"kwp": 5, "tilt": 30, "azimuth": 180}}
    table = heliocast.pretrained().forecast(
        nwp=release / "fetched", at="2026-06-01T10:00Z", **place
    )
    assert_kept(names["fetched"], list(table))
    run = pd.read_csv(release / "fetched/20260601T000000Z-open-meteo-run.csv", parse_dates=["time"])
    assert table["nwp"].tolist() == pytest.approx(
        run.set_index("time")["ghi"][table["end"]].tolist()
    )
    assert not table["fallback"].any()


def test_the_python_names_and_the_columns_remain(names, tmp_path):
    assert_kept(names["names"], sorted(heliocast.__all__))
    meter("2023-04-01", days=40).to_csv(tmp_path / "meter.csv", index=False)
    frame = heliocast.read(tmp_path / "meter.csv", power="power", unit="kW", **site_keys())
    settings = {"horizon": "2d", "quantiles": [0.1, 0.9], **QUIET}
    run = heliocast.train(frame, "cliper", settings=settings, folder=tmp_path / "run")
    tables = {"read": frame, "live": run.forecaster.forecast(frame)}
    tables |= {"forecasts": run.forecasts, "totals": run.totals, "metrics": run.metrics}
    for name, table in tables.items():
        assert_kept(names[name], list(table))
