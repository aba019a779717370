import logging
import os
import sys

import pandas as pd
import pytest
from loading import load
from open_meteo_server import DRIP, SILENCE, error, reply
from synthetic import weather

from heliocast.cli.main import main
from heliocast.core.errors import HeliocastError
from heliocast.data.fetch import client, open_meteo
from heliocast.data.fetch.client import Limit
from heliocast.data.fetch.open_meteo import API_KEY_VARIABLE, OpenMeteo, fetch_latest
from heliocast.data.weather.fetched_folder import OPEN_METEO, attribution
from heliocast.forecast.forecaster import pretrained
from heliocast.report.plots.latest import latest_figure

PLACE = (48.1, 11.6)
KEY = "s3cret/key+1"


def latest(server, folder, place=PLACE, **options):
    return fetch_latest(*place, folder, url=server.url, clock=server.clock, **options)


def past_runs(server, folder, since):
    with OpenMeteo(server.url, None, 2, server.clock) as service:
        return service.fetch_past_runs(*PLACE, folder, pd.Timestamp(since, tz="UTC"))


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_the_latest_forecast_is_available_from_when_its_reply_came(server, tmp_path):
    server.script.append(error(503, "Overloaded"))
    path = latest(server, tmp_path)
    assert path.name == "20250603T100733Z-open-meteo-latest.csv"
    header, first = path.read_text().splitlines()[:2]
    assert header == (
        "issue_time,available_time,time,ghi,dni,dhi,temp_air,temp_dew,relative_humidity,"
        "cloud_cover,pressure,wind_speed,precipitation"
    )
    assert first == (
        "2025-06-03T10:07:33Z,2025-06-03T10:07:33Z,2025-06-03T01:00:00Z,0,0,0,12.5,4,60,40,"
        "95000,5,0.2"
    )
    assert server.requests[-1]["timezone"] == "GMT"
    assert attribution(str(tmp_path)) == attribution(str(path)) == OPEN_METEO


def test_an_archive_loads_with_no_keys_and_ignores_those_for_other_files(server, tmp_path):
    assert past_runs(server, tmp_path, "2025-06-02") == (5, 0)
    fetched = pd.read_csv(latest(server, tmp_path))
    frame = weather(start="2025-06-02", days=2)
    loaded = load(frame, nwp=tmp_path, nwp_unit="J/m2", nwp_label="start", nwp_delay="1d")
    delays = (loaded.nwp["available_time"] - loaded.nwp["issue_time"]).unique()
    assert list(delays) == [pd.Timedelta("9h"), pd.Timedelta(0)]
    last = loaded.nwp[loaded.nwp["issue_time"] == server.now]
    assert last["ghi"].tolist() == fetched["ghi"].tolist()
    assert last[["pressure", "wind_speed", "precipitation"]].iloc[0].tolist() == [95000, 5, 0.2]
    assert not loaded.warnings


def test_past_runs_resume_and_a_missing_one_is_asked_for_once(server, tmp_path, capsys):
    server.missing_runs = {"2025-05-30T06:00", "2025-06-03T00:00"}
    server.script += [None] * 5 + [error(429, "Daily API request limit exceeded.")]
    with pytest.raises(HeliocastError, match="Daily API request limit"):
        past_runs(server, tmp_path, "2025-05-30")
    before = snapshot(tmp_path)
    server.requests.clear()
    assert past_runs(server, tmp_path, "2025-05-30") == (11, 2)
    assert server.requests[0]["run"] == "2025-05-31T06:00"
    assert before.items() <= snapshot(tmp_path).items()
    assert "17/17" in capsys.readouterr().err
    server.requests.clear()
    server.missing_runs.clear()  # a recent run may only have been late
    assert past_runs(server, tmp_path, "2025-05-30") == (1, 1)
    assert [request["run"] for request in server.requests] == ["2025-06-03T00:00"]


def test_runs_from_before_the_service_kept_any_are_not_asked_for(server, tmp_path, caplog):
    server.now = pd.Timestamp("2024-03-14T16:00Z")
    assert past_runs(server, tmp_path, "2020-01-01") == (2, 0)
    assert "only from 2024-03-14" in caplog.text


def test_a_server_that_ignores_the_run_is_refused(server, tmp_path):
    query = {"latitude": 48.1, "longitude": 11.6, "hourly": "shortwave_radiation"}
    server.script.append((200, reply(query, server.now.floor("D")), {}))
    with pytest.raises(HeliocastError, match="does not serve past runs"):
        past_runs(server, tmp_path, "2025-05-01")
    assert not snapshot(tmp_path)


def test_having_no_past_run_at_all_is_an_error(server, tmp_path):
    server.missing_runs = {"2025-06-03T00:00"}
    with pytest.raises(HeliocastError, match="no run of ecmwf_ifs"):
        past_runs(server, tmp_path, "2025-06-03")


def broken(reason):
    return 200, b'{"latitude":48.1,Unexpected error while streaming data: ' + reason.encode(), {}


def test_an_error_under_status_200_is_retried(server, tmp_path):
    server.script.append(broken("timeoutReached"))
    assert latest(server, tmp_path).exists()
    server.script += [broken("timeoutReached")] * 3
    with pytest.raises(HeliocastError, match="broke off its reply: timeoutReached"):
        latest(server, tmp_path)


def test_only_a_run_that_is_said_to_be_missing_is_not_asked_for_again(server, tmp_path):
    nulls = {"time": ["2025-05-30T06:00"], "shortwave_radiation": [None]}
    server.script += [
        broken("modelRunUnavailable(model: ecmwf_ifs)"),
        (200, {"utc_offset_seconds": 0, "hourly": nulls}, {}),
        *[broken("timeoutReached")] * 3,
    ]
    assert past_runs(server, tmp_path, "2025-05-30") == (14, 3)
    server.requests.clear()
    assert past_runs(server, tmp_path, "2025-05-30") == (2, 1)
    assert [each["run"] for each in server.requests] == ["2025-05-30T06:00", "2025-05-30T12:00"]


def test_a_back_fill_stops_when_every_reply_breaks_off(server, tmp_path):
    server.script += [broken("timeoutReached")] * 99
    with pytest.raises(HeliocastError, match="Fetch again later"):
        past_runs(server, tmp_path, "2025-05-30")
    assert len(server.requests) == 15


@pytest.mark.parametrize(
    ("model", "hours"),
    [
        *[("ukmo_seamless", 6.5), ("gem_global", 6.5), ("jma_gsm", 6.5), ("icon_d2", 6)],
        *[("bom_access_global", 9), ("best_match", 9)],
    ],
)
def test_a_past_run_is_in_hand_after_its_models_delay(server, tmp_path, model, hours):
    server.now = pd.Timestamp("2026-05-01T10:00Z")
    with OpenMeteo(server.url, model, 1, server.clock) as service:
        service.fetch_past_runs(*PLACE, tmp_path, server.now.floor("D"))
    (file,) = tmp_path.glob("*.csv")
    available = pd.Timestamp(pd.read_csv(file)["available_time"][0])
    assert available == server.now.floor("D") + pd.Timedelta(hours=hours)
    assert ("by-sa" in attribution(str(tmp_path)).licence_url) == model.startswith("ukmo")


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("ALL_PROXY", "socks5://me:s3cret@127.0.0.1:{port}"),
        ("http_proxy", "ftp://me:s3cret@127.0.0.1:{port}"),
        ("NO_PROXY", "[::1]"),
        ("SSL_CERT_FILE", "{folder}/absent.pem"),
    ],
)
def test_an_unusable_environment_variable_is_named(server, tmp_path, monkeypatch, variable, value):
    for name in [name for name in os.environ if name.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv(variable, value.format(port=server.server_port, folder=tmp_path))
    with pytest.raises(HeliocastError, match=f"(?i){variable}") as refusal:
        OpenMeteo(server.url, None, 1)
    assert "s3cret" not in str(refusal.value)


def test_a_long_wait_is_announced_and_a_paid_key_has_none(server, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(open_meteo, "LIMITS", (Limit(3, pd.Timedelta("1h")),))
    past_runs(server, tmp_path / "free", "2025-06-02")
    assert "Waiting 60 minutes" in caplog.text
    server.waits.clear()
    monkeypatch.setenv(API_KEY_VARIABLE, KEY)
    past_runs(server, tmp_path / "paid", "2025-06-02")
    assert not server.waits


def test_a_plot_of_fetched_weather_gives_the_credit_and_the_licence(server, tmp_path):
    latest(server, tmp_path)
    keys = {"latitude": PLACE[0], "longitude": PLACE[1], "nwp": tmp_path}
    credit = latest_figure([pretrained().issue_one(keys, server.now)]).get_supxlabel()
    assert "Open-Meteo.com" in credit
    assert "https://creativecommons.org/licenses/by/4.0/" in credit


def test_backs_off_as_the_server_asks(server, tmp_path):
    server.script += [
        error(429, "Minutely API request limit exceeded", Retry_After=29),
        error(503, "Overloaded", Retry_After="Tue, 03 Jun 2025 10:09:00 GMT"),
        error(503, "Overloaded", Retry_After="soon"),
        error(429, "Too many concurrent requests"),
    ]
    assert latest(server, tmp_path).exists()
    assert server.waits == [29, 60, 8, 16]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ([error(400, "No data is available for this location")], "400: No data is available"),
        ([error(429, "Limit", Retry_After=3600)], "Fetch again in 60 minutes"),
        ([error(503, "Overloaded")] * 6, "503: Overloaded. Fetch again later"),
        ([SILENCE] * 3, "No reply from 127.0.0.1"),
        ([DRIP], "does not end"),
        ([(200, b'{"hourly": {"ti', {"Content-Length": 900})] * 3, "No reply from"),
        ([(200, b"<html>Log in to this network</html>", {})], "not an Open-Meteo forecast"),
        ([(200, [1, 2], {})], "not an Open-Meteo forecast"),
        ([(200, {"utc_offset_seconds": 0, "hourly": {"time": ["2025-06-03"]}}, {})], "no irrad"),
    ],
)
def test_a_failure_leaves_the_archive_as_it_was(server, tmp_path, monkeypatch, script, message):
    latest(server, tmp_path)
    before = snapshot(tmp_path)
    if SILENCE in script:
        monkeypatch.setattr(client, "TIMEOUT", 0.05)
    if DRIP in script:
        monkeypatch.setattr(client, "MAX_TRANSFER_SECONDS", 0.05)
    server.script += script
    with pytest.raises(HeliocastError, match=message):
        latest(server, tmp_path)
    assert snapshot(tmp_path) == before


def test_keeps_under_the_limits_and_stops_at_the_daily_one(server, tmp_path, monkeypatch):
    minute, day = pd.Timedelta("1min"), pd.Timedelta("1D")
    monkeypatch.setattr(open_meteo, "LIMITS", (Limit(3, minute), Limit(8, day)))
    with pytest.raises(HeliocastError, match="tomorrow"):
        past_runs(server, tmp_path, "2025-05-30")
    times = pd.Series([request["at"] for request in server.requests])
    assert len(times) == 8
    assert times.diff(3).min() == minute


def test_the_limits_hold_for_the_longest_request():
    calls = max(1, len(open_meteo.HOURLY) / 10 * open_meteo.MAX_DAYS / 14)
    documented = {"1min": 600, "1h": 5000, "1D": 10000}
    ours = {limit.period: limit.requests for limit in open_meteo.LIMITS}
    assert all(ours[pd.Timedelta(period)] * calls <= most for period, most in documented.items())


def test_the_key_is_sent_but_never_shown(server, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv(API_KEY_VARIABLE, KEY)
    caplog.set_level(logging.DEBUG)
    server.script += [error(503, f"Busy, {KEY}"), None, error(400, f"The key {KEY} is invalid")]
    latest(server, tmp_path)
    with pytest.raises(HeliocastError, match="is invalid") as refusal:
        latest(server, tmp_path)
    assert server.requests[0]["apikey"] == KEY
    assert "HTTP Request" in caplog.text
    assert "s3cret" not in f"{caplog.text}{refusal.value}{snapshot(tmp_path)}"


def test_hosts(server, monkeypatch):
    def endpoint(url, api="api"):  # nothing is sent
        with OpenMeteo(url, None, 4) as service:
            return str(service.endpoint(api))

    assert endpoint(None) == "https://api.open-meteo.com/v1/forecast"
    assert endpoint(f"{server.url}/") == endpoint(f"{server.url}/v1/forecast")
    monkeypatch.setenv(API_KEY_VARIABLE, KEY)
    assert endpoint(None, "single-runs-api").startswith("https://customer-single-runs-api.open-")


def test_an_archive_holds_one_place_and_one_model(server, tmp_path):
    latest(server, tmp_path, weather_model="icon_d2")
    latest(server, tmp_path)
    assert server.requests[-1]["models"] == "icon_d2"
    for options in ({"place": (52.5, 13.4)}, {"weather_model": "gfs_global"}):
        with pytest.raises(HeliocastError, match="a folder of its own"):
            latest(server, tmp_path, **options)


def test_the_command_fills_a_folder_for_each_site(server, tmp_path, capsys):
    server.now = pd.Timestamp.now("UTC")
    table = tmp_path / "sites.csv"
    table.write_text("name,latitude,longitude,nwp\nroof,48.1,11.6,one/\n../barn,47,9,two/\n")
    words = ["fetch", "source=open-meteo", f"data.sites={table}", f"url={server.url}", "days=1"]
    assert main(words) == 0
    assert main([*words, f"out={tmp_path}/all", f"since={server.now - pd.Timedelta('20h')}"]) == 0
    folders = {str(file.parent.relative_to(tmp_path)) for file in tmp_path.rglob("*-latest.csv")}
    assert folders == {"one", "two", "all/roof", "all/_._barn"}
    assert list(tmp_path.glob("all/roof/*-run.csv"))
    assert "Open-Meteo.com" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("source=null", "Say what to fetch"),
        ("source=openmeteo", "Did you mean open-meteo"),
        ("data.longitude=null", "Give data.latitude and data.longitude"),
        ("data.latitude=91", "from -90 to 90"),
        ("out=null", "out=nwp/"),
        ("since=yesterday", "is not a date"),
        ("since=2200-01-01", "in the future"),
        ("days=17", "from 1 to 16"),
        ("weather_model=a,b", "one model"),
        ("url=127.0.0.1", "server's address"),
        ("source=surfrad", "not a key of source=surfrad"),
    ],
)
def test_mistakes_are_refused_before_any_request(server, tmp_path, capsys, words, message):
    good = ["source=open-meteo", "data.latitude=48", "data.longitude=11", f"out={tmp_path}"]
    assert main(["fetch", *good, f"url={server.url}", words]) == 2
    assert message in capsys.readouterr().err
    assert not server.requests
