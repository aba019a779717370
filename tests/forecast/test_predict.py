"""Live forecasts from saved models."""

import io
import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from predicting import NOON, backtest, predict
from runs import train
from synthetic import MUNICH, site_keys, weather

import heliocast
from heliocast.cli.main import main
from heliocast.core.sun import Site

SYDNEY = Site("sydney", -33.87, 151.21, 40.0, "Australia/Sydney")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, weather(step="15min"), "ar", quantiles=[0.1, 0.9])
    return folder


def write_up_to(path, end):
    frame = weather(step="15min")
    frame[frame["time"] <= end].to_csv(path, index=False)
    return path


def test_at_ignores_what_came_later(run):
    table = predict(run, run / "site.csv", "at=2023-05-08T13:07")
    assert (table["issue_time"] == NOON).all() and table["observed"].isna().all()
    np.testing.assert_allclose(table["forecast"], backtest(run, NOON)["forecast"], atol=0.01)


def test_late_data_fade_to_climatology_and_say_so(run, tmp_path):
    gaps = {}
    for minutes in (0, 30, 180, 2880):
        path = write_up_to(tmp_path / "late.csv", NOON - pd.Timedelta(minutes=minutes))
        table = predict(run, path, "at=2023-05-08T11:05Z")
        assert table["lead_minutes"].tolist() == list(range(15, 181, 15))
        assert (table["data_age_minutes"] == minutes).all()
        assert (table["fallback"] == (minutes > 0)).all()
        gaps[minutes] = np.ptp(table["forecast"] / table["clear_sky"])
    assert gaps[2880] < 1e-9 < gaps[0]


def test_now_gives_the_full_horizon(run):
    table = predict(run, run / "site.csv", "at=now")
    assert len(table) == 12 and np.isfinite(table["forecast"]).all()
    assert pd.Timestamp.now("UTC") - table["issue_time"].iloc[0] < pd.Timedelta("20min")


@pytest.mark.parametrize("tail", ["2023-05-08 11:1", "2023-05-08 11:15:00+00:00,4"])
def test_a_half_written_line_is_left_out(run, tmp_path, tail):
    path = write_up_to(tmp_path / "growing.csv", NOON)
    path.write_text(path.read_text() + tail)
    np.testing.assert_allclose(
        predict(run, path)["forecast"], backtest(run, NOON)["forecast"], atol=0.01
    )


@pytest.mark.parametrize(
    ("site", "change"),
    [
        (MUNICH, "2023-03-26"),
        (MUNICH, "2023-10-29"),
        (SYDNEY, "2023-04-02"),
        (SYDNEY, "2023-10-01"),
    ],
)
def test_a_day_across_a_clock_change_has_96_intervals(site, change, tmp_path):
    start = pd.Timestamp(change) - pd.Timedelta("12D")
    train(tmp_path, weather(site, start, 14, "15min"), site=site, horizon="24h")
    out = tmp_path / "day.csv"
    words = [f"run={tmp_path}", f"data.path={tmp_path / 'site.csv'}", f"at={change}", f"out={out}"]
    assert main(["predict", *words, f"timezone={site.local_timezone}"]) == 0
    ends = pd.read_csv(out)["end"]
    assert ends.str[-6:].nunique() == 2
    assert (pd.to_datetime(ends, utc=True).diff().dropna() == pd.Timedelta("15min")).sum() == 95


def test_formats_agree_and_the_plot_is_drawn(run, tmp_path, capsys):
    path = write_up_to(tmp_path / "latest.csv", NOON)
    expected = predict(run, path, f"plot={tmp_path / 'plot.png'}")["forecast"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    for name, reader in {"f.csv": pd.read_csv, "f.json": pd.read_json}.items():
        main(["predict", f"run={run}", f"data.path={path}", f"out={tmp_path / name}"])
        np.testing.assert_allclose(reader(tmp_path / name)["forecast"], expected, atol=1e-3)
    main(["predict", f"run={run}", f"data.path={path}"])
    assert f"{expected[0]:.1f}" in capsys.readouterr().out


def test_a_copied_model_forecasts_in_a_new_process_without_the_trainer(run, tmp_path):
    shutil.copytree(run / "model", tmp_path / "copy")
    write_up_to(tmp_path / "latest.csv", NOON)
    words = ["predict", "run=copy", "data.path=latest.csv", "out=f.parquet"]
    script = (
        f"import sys; from heliocast.cli.main import main; assert main({words}) == 0;"
        "assert not {'lightning', 'hydra', 'fastapi', 'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    table = pd.read_parquet(tmp_path / "f.parquet")
    np.testing.assert_allclose(table["q90"], backtest(run, NOON)["q90"], atol=0.01)


@pytest.mark.parametrize("pattern", ["*.npz", "*.json"])
@pytest.mark.parametrize("harm", ["cut", "altered", "lost"])
def test_a_damaged_model_says_so(run, tmp_path, pattern, harm):
    [file] = shutil.copytree(run / "model", tmp_path / "model").glob(pattern)
    content = file.read_bytes()
    file.write_bytes(content[:-40] if harm == "cut" else content.replace(b"8", b"9"))
    if harm == "lost":
        file.unlink()
    with pytest.raises(heliocast.HeliocastError, match="damaged"):
        heliocast.load(tmp_path)


def test_a_newer_model_asks_for_an_upgrade(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(heliocast.HeliocastError, match="Upgrade"):
        heliocast.load(tmp_path)


def test_a_save_that_is_cut_short_keeps_the_good_model(run, tmp_path, monkeypatch):
    shutil.copytree(run, tmp_path, dirs_exist_ok=True)

    def killed(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("heliocast.forecast.storage.write_json", killed)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, weather(step="15min"), "persistence")
    table = heliocast.load(tmp_path).forecast(run / "site.csv", at=NOON)
    np.testing.assert_allclose(table["forecast"], backtest(run, NOON)["forecast"], atol=0.01)


@pytest.mark.parametrize(
    ("words", "fix"),
    [
        (["run=nowhere"], "no saved model"),
        (["run=null"], "model=pretrained"),
        (["data.path=null"], "data.path"),
        (["data.path=absent.csv"], "absent.csv"),
        (["out=f.txt"], ".parquet"),
        (["at=tomorrow"], "at=tomorrow"),
        (["timezone=Mars"], "timezone=Mars"),
        (["pv.kwp=5"], "pv.tilt"),
        (["pv.kwp=5", "pv.tilt=30", "pv.azimuth=180", "pv.losses=14"], "pv.losses"),
        (["pv.kwp=5", "pv.tilt=30", f"pv.azimuth={[180] * 3601}"], "limit is 50"),
        (["data.delay=36500d"], "limit of 366d"),
        (["data.nwp_delay=36500d"], "limit of 366d"),
        (["horizon=6h"], "train again"),
        (["data.latitude=10"], "data.latitude=48.1"),
        (["data.site=other"], "data.site=other"),
        (["plto=x.png"], "plot"),
        ([f"out={'x' * 300}.csv"], "too long"),
        (["data.path=~nobody-here/x.csv"], "nobody-here"),
        (["plugin=./mine.py"], "write mine"),
        (["pv=10"], "pv is not a key"),
        (["pv.kwp=5", "pv.tilt=30", "pv.azimuth=-90"], "clockwise from north"),
        (["data.power=ghi", "data.unit=kW"], "without data.power"),
        (["format=xml"], "evcc"),
        (["format=evcc"], "pv.kwp"),
        (["format=json", "out=f.csv"], ".json"),
        (["out=f.csv", "totals=./f.csv"], "of its own"),
        (["data.site=[site,other]"], "data.sites"),
    ],
)
def test_mistakes_name_their_fix(run, words, fix, capsys):
    assert main(["predict", f"run={run}", f"data.path={run / 'site.csv'}", *words]) == 2
    assert fix in capsys.readouterr().err


def test_the_measurements_are_never_overwritten(run, capsys):
    path = run / "site.csv"
    assert main(["predict", f"run={run}", f"data.path={path}", f"out={path}"]) == 2
    assert "overwrite" in capsys.readouterr().err


def test_no_output_lands_among_the_inputs(run, tmp_path, capsys):
    write_up_to(tmp_path / "site.csv", NOON)
    table = tmp_path / "sites.csv"
    table.write_text("name,path\nsite,site.csv\n")
    for data, out in [
        (f"data.path={tmp_path}", "new.csv"),
        (f"data.path={tmp_path}/*.csv", "new.csv"),
        (f"data.sites={table}", "site.csv"),
        (f"data.sites={table}", "sites.csv"),
    ]:
        assert main(["predict", f"run={run}", data, f"out={tmp_path / out}"]) == 2
        assert "overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("content", ["", "time,ghi\n"])
def test_a_log_that_was_just_rotated_gives_climatology(run, tmp_path, content):
    (tmp_path / "new.csv").write_text(content)
    table = predict(run, tmp_path / "new.csv", "at=2023-05-08T11:05Z")
    assert len(table) == 12 and table["fallback"].all() and table["issue_time"][0] == NOON


def test_a_daily_issue_off_the_grid_is_todays(tmp_path):
    train(tmp_path, weather(), issue_at="13:30")
    assert predict(tmp_path, tmp_path / "site.csv", "at=2023-05-08T11:00Z")["issue_time"][0] == NOON


def test_outside_its_hours_a_model_gives_an_empty_table(tmp_path):
    train(tmp_path, weather(), hours=["08:00", "17:00"])
    words = ["at=2023-05-08T22:00Z", "pv.kwp=1", "pv.tilt=0", "pv.azimuth=0"]
    table = predict(tmp_path, tmp_path / "site.csv", *words)
    assert table.empty and "power_kw" in table


def test_a_clear_sky_column_is_used_ahead_unless_it_is_a_placeholder(tmp_path):
    frame = weather()
    frame["clear"] = weather(memory=1)["ghi"] * 1.4
    train(tmp_path, frame, data__clear_sky="clear")
    later = frame["time"] > NOON
    for placeholder in (False, True):
        ahead = frame.assign(ghi=frame["ghi"].mask(later))
        ahead.assign(clear=frame["clear"].mask(later & placeholder, 0)).to_csv(tmp_path / "a.csv")
        table = predict(tmp_path, tmp_path / "a.csv")
        assert (table["fallback"] == placeholder).all() and table["forecast"].min() > 100
        same = np.allclose(table["forecast"], backtest(tmp_path, NOON)["forecast"])
        assert same != placeholder
    with pytest.raises(heliocast.HeliocastError, match="not known in advance"):
        train(tmp_path, frame, data__clear_sky="ghi")


def test_only_the_demos_model_falls_back_to_the_demo(tmp_path):
    train(tmp_path, weather(), data__site="demo")
    assert main(["predict", f"run={tmp_path}"]) == 2


@pytest.mark.parametrize(("keys", "unit"), [({}, "W/m2"), ({"power": "ac_power_2"}, "kW")])
def test_a_first_forecast_on_the_demo_shows_daylight(tmp_path, capsys, keys, unit):
    split = {"split.test_length": "2d", "split.train_length": "20d", "figures": False}
    heliocast.train(model="cliper", settings=split, folder=tmp_path, **keys)
    assert main(["predict", f"run={tmp_path}", "out=-"]) == 0
    printed = capsys.readouterr()
    table = pd.read_csv(io.StringIO(printed.out[printed.out.index("run,model") :]))
    assert (table["forecast"] > 0).all() and (table["unit"] == unit).all()
    assert "last morning" in printed.err and "demo site" not in printed.err


def test_mistakes_in_python_are_named(run):
    for call, fix in [
        (lambda: heliocast.load(None), "folder of a run"),
        (lambda: heliocast.load(run, plugin="./mine.py"), "write mine"),
        (lambda: heliocast.load(run).forecast(run / "site.csv", pv=10), "pv.kwp"),
    ]:
        with pytest.raises(heliocast.HeliocastError, match=fix):
            call()


def test_load_imports_the_plugin_that_is_named(run, tmp_path, monkeypatch):
    (tmp_path / "named_at_load.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    heliocast.load(run, plugin="named_at_load")
    assert sys.modules.pop("named_at_load")


def test_added_columns_follow_the_released_ones(run):
    table = predict(run, run / "site.csv", "pv.kwp=5", "pv.tilt=30", "pv.azimuth=180")
    released = ["fallback", "q10", "q90", "data_age_minutes", "power_kw", "power_q10_kw"]
    assert list(table)[13:] == [*released, "power_q90_kw", "unit"]


def test_a_pooled_model_serves_each_of_its_sites(tmp_path):
    rows = []
    for seed, site in enumerate((MUNICH, SYDNEY)):
        weather(site, seed=seed).to_csv(tmp_path / f"{site.name}.csv", index=False)
        rows.append({"name": site.name, "path": f"{site.name}.csv", **site_keys(site)})
    pd.DataFrame(rows).to_csv(tmp_path / "sites.csv", index=False)
    settings = {"figures": False, "model.epochs": 1}
    pooled = heliocast.train(
        None, "mlp", settings=settings, folder=tmp_path / "run", sites=tmp_path / "sites.csv"
    )
    at = pd.Timestamp("2023-05-08T05:00Z")
    for name in ("munich", "sydney"):
        table = pooled.forecaster.forecast(tmp_path / f"{name}.csv", at=at, site=name)
        expected = pooled.forecasts.query("site == @name and issue_time == @at")
        assert table["forecast"].max() > 0
        np.testing.assert_allclose(table["forecast"], expected["forecast"], atol=0.01)
    with pytest.raises(heliocast.HeliocastError, match="munich, sydney"):
        pooled.forecaster.forecast(tmp_path / "munich.csv")
