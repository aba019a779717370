"""Every site in one call, feeds and the archive."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from predicting import NOON, ROOF, backtest
from synthetic import site_keys, weather

import heliocast
from heliocast.cli.main import main
from heliocast.service.archive import Archive

NAMES = ["a", "b", "c"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    for seed, name in enumerate(NAMES):
        weather(seed=seed).to_csv(folder / f"{name}.csv", index=False)
    sites = write_table(folder, folder)
    heliocast.train(None, "cliper", settings={"figures": False}, folder=folder / "run", sites=sites)
    return folder / "run"


def write_table(folder, data, **changes):
    rows = {name: {"path": data / f"{name}.csv", **site_keys()} for name in [*NAMES, *changes]}
    table = pd.DataFrame([{"name": n, **row, **changes.get(n, {})} for n, row in rows.items()])
    table.to_csv(folder / "sites.csv", index=False)
    return folder / "sites.csv"


@pytest.fixture
def predict(run, tmp_path, capsys):
    def call(*words, **changes):
        sites = write_table(tmp_path, run.parent, **changes)
        capsys.readouterr()
        code = main(["predict", f"run={run}", f"data.sites={sites}", f"at={NOON}", *words])
        return code, *capsys.readouterr()

    return call


def test_every_site_repeats_its_backtest(run, predict, tmp_path):
    code, out, _ = predict("out=-", f"plot={tmp_path / 'all.svg'}")
    table, expected = pd.read_csv(io.StringIO(out)), backtest(run, NOON)
    assert code == 0 and table["site"].tolist() == expected["site"].tolist()
    np.testing.assert_allclose(table["forecast"], expected["forecast"], atol=0.01)
    assert (tmp_path / "all.svg").read_text().count('id="axes_') == 3
    _, out, _ = predict("out=-", "data.site=[c,a]")
    assert pd.read_csv(io.StringIO(out))["site"].unique().tolist() == ["c", "a"]


@pytest.mark.parametrize(
    "harm",
    [{"path": "gone.csv"}, {"path": "junk.csv"}, {"latitude": "north"}, {"path": "~no-one/x"}],
)
def test_one_bad_site_stops_no_other(predict, tmp_path, harm):
    (tmp_path / "junk.csv").write_text("a,b\n1,2\n3,4\n")
    code, _, err = predict(f"out={tmp_path / 'f.parquet'}", a=harm)
    assert code == 3 and "Error at a:" in err and "Traceback" not in err
    assert set(pd.read_parquet(tmp_path / "f.parquet")["site"]) == {"b", "c"}


def test_with_no_forecast_at_all_nothing_is_written(predict, tmp_path):
    gone = {name: {"path": "gone.csv"} for name in NAMES}
    assert predict(f"out={tmp_path / 'f.csv'}", **gone)[0] == 2
    assert not (tmp_path / "f.csv").exists()


def test_a_new_site_is_forecast_with_a_warning_unless_it_is_of_the_other_kind(run, predict):
    new = {"path": run.parent / "a.csv"}
    code, out, err = predict(new=new, plant=new | {"power": "ghi"})
    assert code == 0 and out.count("issued") == 4
    assert "new: The model was not trained on this site" in err
    assert "not trained on them: plant" in err
    assert predict("data.site=[a,absent]")[0] == 3


def test_only_some_sites_may_have_a_plant(predict):
    roof = {"pv.kwp": "[3,2]", "pv.tilt": 30, "pv.azimuth": "[90,270]"}
    code, out, err = predict("out=-", b=roof, c={"pv.kwp": 4})
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and table["power_kw"].notna().eq(table["site"] == "b").all()
    assert "c: Plant power also needs pv.tilt" in err and list(table)[-2:] == ["power_kw", "unit"]


def test_feeds_give_the_tables_power_in_watts(predict, tmp_path):
    words = ["data.site=b", *ROOF]
    table = pd.read_csv(io.StringIO(predict(*words, "out=-")[1]))
    evcc = pd.DataFrame(json.loads(predict(*words, "format=evcc")[1]))
    np.testing.assert_allclose(evcc["value"], 1000 * table["power_kw"], atol=0.2)
    assert predict(*words, "format=emhass", f"out={tmp_path / 'e.json'}")[1] == ""
    emhass = json.loads((tmp_path / "e.json").read_text())["pv_power_forecast"]
    series = dict(zip(table["start"], evcc["value"], strict=True))
    assert emhass == series | {table["end"].iloc[-1]: 0}
    assert predict("format=evcc", *ROOF)[0] == 2
    assert [each["site"] for each in json.loads(predict("format=json", "out=-")[1])] == NAMES


def test_the_archive_keeps_each_forecast_once(run, predict, tmp_path):
    for _ in range(2):
        code, out, _ = predict(f"archive={tmp_path / 'f.db'}", a={"path": "gone.csv"})
    archive, expected = Archive(tmp_path / "f.db"), backtest(run, NOON).query("site == 'c'")
    assert code == 3 and archive.sites() == ["b", "c"] and "lead_minutes" not in out
    np.testing.assert_allclose(archive.forecasts("c")["forecast"], expected["forecast"], atol=0.01)
