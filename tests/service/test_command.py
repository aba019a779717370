"""`heliocast serve` and `heliocast report` as a user types them."""

import re
import shlex
import socket
import sys

import jinja2
import pandas as pd
import pytest
import yaml
from manual import ROOT, block_with, serving
from open_meteo_server import serve
from operation import meter

from heliocast.cli.main import main
from heliocast.service.archive import Archive

MANUAL = ROOT / "docs/feeds.md"


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_three_commands_lead_to_the_status_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HELIOCAST_TOKEN", raising=False)
    now = pd.Timestamp.now("UTC")
    rows = meter(f"{now - pd.Timedelta('20D'):%Y-%m-%d}", days=21).query("time <= @now")
    local = rows["time"].dt.tz_convert("Europe/Berlin").dt.strftime("%d.%m.%Y %H:%M")
    export = pd.DataFrame({"Time": local, "AC power (W)": (1000 * rows["power"]).round()})
    export.to_csv("inverter.csv", sep=";", index=False)

    lines = block_with(ROOT / "README.md", "heliocast inspect").splitlines()
    inspect, train, start = (shlex.split(line)[1:] for line in lines)
    assert main(inspect) == main(train) == 0
    with serving(start) as client:
        page, health = client.get("/").text, client.get("/health")
        forecast = client.get("/api/sites/inverter/forecast").json()
        summary = client.get("/api/sites/inverter/summary").json()
    assert health.status_code == 200
    assert re.search(
        r"Tomorrow</span>\s*<b>[\d.]+ <small>kWh</small></b>\s*<span[^>]*>likely", page
    )
    assert Archive("forecasts.db").latest("inverter").model_id == forecast["model_id"]

    sensor = yaml.safe_load(block_with(MANUAL, "platform: rest"))["sensor"][0]
    assert sensor["resource"].endswith("/summary")
    tomorrow = jinja2.Template(sensor["value_template"]).render(value_json=summary)
    assert float(tomorrow) == summary["days"][1]["kwh"] > 0
    is_available = jinja2.Template(sensor["availability"]).render
    assert is_available(value_json=summary) == "True"
    assert is_available(value_json=summary | {"stale": True}) == "False"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("host=0.0.0.0", "HELIOCAST_TOKEN"),  # refused before anything listens
        ("port=http", "whole number"),
        ("retrain_every=monthly", "not a duration"),
        ("fetch=solcast", "open-meteo"),
        ("fetch=open-meteo", "needs a folder"),
        ("data.site=shed", "not trained on"),
        ("data.sites=null data.path=a.csv", "several sites"),
        ("data.sites=null data.site=roof", "data.path"),
        ("run=null", "either run="),
    ],
)
def test_mistakes(plants, tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HELIOCAST_TOKEN", raising=False)
    usual = [f"run={plants / 'run'}", f"data.sites={plants / 'sites.csv'}", "port=0"]
    assert main(["serve", *usual, *words.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_port_in_use(plants, capsys):
    with socket.create_server(("127.0.0.1", 0)) as other:
        assert main(["serve", f"run={plants / 'run'}", f"port={other.getsockname()[1]}"]) == 2
    assert "Choose another port" in capsys.readouterr().err


def test_report_scores_an_archive_as_the_backtest_does(plants, issue, tmp_path, capsys):
    archive = Archive(tmp_path / "live.db", create=True)
    archive.add(issue(f"2023-06-0{day} 06:00") for day in (1, 2, 3))
    words = ["report", f"runs={archive.path}", f"out={tmp_path / 'live.html'}", "figures=false"]
    assert main(words) == 2
    assert "data.path" in capsys.readouterr().err
    assert main([*words, f"data.sites={plants / 'sites.csv'}", f"runs={plants / 'run'}"]) == 0
    assert "Live skill is 0.0% over 5 days" in capsys.readouterr().out.replace("-0.0", "0.0")
    board = pd.read_csv(next(tmp_path.rglob("leaderboard.csv")))
    assert len(board) == 2 and board["run"].str.contains("live").sum() == 1
    assert board["rmse"][0] == pytest.approx(board["rmse"][1], rel=1e-5)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_a_roof_with_no_meter_is_served_from_its_first_download(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    roof = "data.latitude=48.1 data.longitude=11.6 pv.kwp=3 pv.tilt=30 pv.azimuth=180"
    with serve() as weather:
        words = f"serve model=pretrained data.nwp=new/ fetch=open-meteo url={weather.url} {roof}"
        with serving(words.split()) as client:
            page = client.get("/").text
    assert "All is well" in page and "kWh" in page and "Measured" not in page


def first_download(words, tmp_path, monkeypatch):
    """The request that `heliocast serve` makes of the weather server, and the site's forecast."""
    seen = []

    def one_cycle(views, *_):
        for worker in (*views.service.fetchers, views.service):
            worker.tick()
        seen.extend(state.forecast for state in views.service.states.values())

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setattr("heliocast.service.server.serve", one_cycle)
    with serve() as weather:
        fetching = ["data.nwp=new/", "fetch=open-meteo", f"url={weather.url}", "port=0"]
        assert main(["serve", *words, *fetching]) == 0
    return *weather.requests, *seen


@pytest.mark.parametrize(("horizon", "days"), [("2d", 4), ("7d", 9)])
def test_the_download_covers_the_horizon_until_the_next_one(tmp_path, monkeypatch, horizon, days):
    """Days count from midnight, so a week from 23:00 and three hours more reach into the ninth."""
    words = f"model=pretrained horizon={horizon} data.latitude=48.1 data.longitude=11.6 wait=0s"
    request, forecast = first_download(words.split(), tmp_path, monkeypatch)
    assert int(request["forecast_days"]) == days
    assert len(forecast.table) == pd.Timedelta(horizon.upper()) / pd.Timedelta("1h")
    assert forecast.table.query("clear_sky > 50")["nwp"].notna().all()


def test_fetching_for_a_model_that_reads_no_weather_gets_a_warning(
    plants, tmp_path, monkeypatch, capsys
):
    words = [f"run={plants / 'run'}", f"data.sites={plants / 'sites.csv'}", "data.site=roof"]
    first_download(words, tmp_path, monkeypatch)
    assert "fetch=open-meteo will not improve it" in capsys.readouterr().err
