"""`fetch source=home-assistant` and its repetition in the service, against a stand-in."""

import logging
from pathlib import Path

import home_assistant_server as stand_in
import numpy as np
import pandas as pd
import pytest
from home_assistant_server import TOKEN, USERS_TOKEN, recorded, two_inverters

import heliocast
from heliocast.cli.main import main
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.fetch import home_folder
from heliocast.data.fetch.client import Clock
from heliocast.data.fetch.home_assistant import TOKEN_VARIABLE, HomeAssistant
from heliocast.service.fetching import HomeFetcher

NOW = pd.Timestamp("2025-04-02T10:07:31Z")  # just after a change of month, and of the clocks
BOTH = ["sensor.east", "sensor.west"]
HOME = Path("home")
HOUR = pd.Timedelta("1h")


@pytest.fixture(scope="module")
def power():
    return two_inverters(NOW, 40)


@pytest.fixture
def server(power, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv(TOKEN_VARIABLE, TOKEN)
    with stand_in.serve(recorded(power, fine_days=2)) as running:
        running.now = NOW
        running.clock = Clock(lambda: running.now, lambda seconds: None)
        yield running


def fetch(server, entities=BOTH, folder=HOME, **keys):
    with HomeAssistant(server.url, server.clock) as session:
        return session.fetch(folder, session.set_up(folder, entities, **keys), "since" in keys)


def stored(series="hourly"):
    files = sorted((HOME / series).iterdir())
    table = pd.concat(pd.read_csv(file, index_col="start", parse_dates=True) for file in files)
    return table["power (kW)"]


def read_site(**keys):
    """As the site table says, but for the weather forecasts, of which there are none yet."""
    pd.read_csv("home/sites.csv").drop(columns="nwp").to_csv("home/meter.csv", index=False)
    return heliocast.read(sites="home/meter.csv", **keys).set_index("start")


def files(folder=HOME):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


def command(server, *words):
    return main(["fetch", "source=home-assistant", f"url={server.url}", "out=home/", *words])


@pytest.mark.parametrize(("series", "step"), [("hourly", "1h"), ("5min", "5min")])
def test_a_power_sensor_and_a_counter_are_read_back_as_their_sum(server, power, series, step):
    fetch(server)
    read = read_site(path=f"home/{series}")["power"].dropna()
    truth = power.sum(axis="columns").resample(step).mean()
    assert read.index[-1] == NOW.floor(step) - pd.Timedelta(step)
    assert len(read) >= {"hourly": 40 * 24, "5min": 2 * 288 - 1}[series]
    np.testing.assert_allclose(read, truth[read.index], atol=1e-3)


def test_the_command_takes_the_place_and_stores_no_token(server, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    server.statistics = recorded(two_inverters(pd.Timestamp.now("UTC"), 3), fine_days=1)
    assert command(server, "entities=[sensor.east,sensor.west]") == 0
    [site] = pd.read_csv("home/sites.csv").to_dict("records")
    place = [site[key] for key in ("name", "latitude", "longitude", "altitude", "local_timezone")]
    assert place == ["home", 48.1, 11.6, 520, "Europe/Berlin"]
    printed = "".join(capsys.readouterr())
    assert f"{stored().sum():,.0f} kWh" in printed
    assert TOKEN not in printed + caplog.text + str(files())

    edited = Path("home/sites.csv").read_text().replace("48.1", "48.11")
    Path("home/sites.csv").write_text(edited)
    assert main(["fetch", "source=home-assistant", "out=home"]) == 0
    assert Path("home/sites.csv").read_text() == edited


def test_a_download_that_is_cut_off_resumes_to_the_same_files(server):
    fetch(server, folder=Path("whole"))
    server.script.extend([None] * 5 + [(502, b"")] * 6)
    with pytest.raises(HeliocastError, match="nothing is lost"):
        fetch(server)
    assert 0 < len(stored()) < 30 * 24
    server.requests.clear()
    fetch(server, entities=())
    assert files() == files(Path("whole"))
    asked = [body["start_time"] for _, body in server.requests if body and body["period"] == "hour"]
    assert min(asked) > "2025-02-25"


def test_what_home_assistant_has_purged_is_kept(server, power):
    server.statistics = recorded(power[:"2025-03-30"], fine_days=2)
    server.now = pd.Timestamp("2025-03-31T00:01Z")
    fetch(server)
    before = stored("5min").dropna()
    server.statistics, server.now = recorded(power, fine_days=3), NOW
    fetch(server)
    assert stored("5min")[before.index].equals(before)
    assert stored("5min").index[-1] == power.index[-1]


def test_a_gap_is_no_zero_and_the_counters_leap_after_it_no_power(server, power):
    broken = power.copy()
    broken.loc["2025-03-20 09:00":"2025-03-20 11:55", "sensor.west"] = np.nan
    broken.loc["2025-03-21 09:00":"2025-03-21 09:55", "sensor.east"] = np.nan
    server.statistics = recorded(broken, fine_days=1)
    for row in server.statistics["sensor.west"]["hour"]:  # as after an import of history
        row["sum"] -= 4e6 * (row["start"] >= pd.Timestamp("2025-03-22T12:00Z").timestamp())
    fetch(server)
    gaps = stored().index[stored().isna()][1:].strftime("%d %H")  # the first is the whole reading
    assert list(gaps) == ["20 09", "20 10", "20 11", "20 12", "21 09", "22 12"]


def test_a_full_battery_flags_its_hours(server, power):
    fetch(server, curtailed="sensor.battery")
    table = read_site()
    is_full = power.sum(axis="columns").resample("1h").max()[table.index] * 50 >= 99
    assert 20 < is_full.sum() < 300
    assert list(table["flag"] == "curtailed") == list(is_full)


def test_other_sensors_count_only_from_a_date_that_is_given(server, power):
    fetch(server, ["sensor.east"])
    with pytest.raises(HeliocastError, match=r"holds the sum of sensor.east.*since="):
        fetch(server)
    since = pd.Timestamp("2025-04-01T12:00Z")
    fetch(server, since=since)
    fetch(server, entities=())
    hours = power.resample("1h").mean().loc[stored().index]
    truth = hours["sensor.east"] + hours["sensor.west"].where(hours.index >= since, 0)
    np.testing.assert_allclose(stored(), truth, atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Home Assistant has sensor.east, sensor.west."),
        ("entities=sensor.eastt", "Did you mean sensor.east?"),
        ("entities=[sensor.east,sensor.east]", "twice"),
        ("entities=sensor.battery", "no statistics of power or energy"),
        ("entities=sensor.plain", "state_class"),
        ("entities=cloud:energy", "no statistics named cloud:energy"),
        ("entities=sensor.east data.curtailed=sensor.batery>=99", "Did you mean sensor.battery?"),
        ("entities=sensor.east days=3", "days is not a key of source=home-assistant"),
        ("entities=sensor.east since=2999-01-01", "future"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(server, capsys, words, message):
    assert command(server, *words.split()) == 2
    assert message in capsys.readouterr().err and not HOME.exists()


@pytest.mark.parametrize(
    ("token", "script", "message"),
    [
        ("", [], "needs a token"),
        ("secret\nsecond line", [], "Copy it again"),
        ("secret", [], "is wrong"),
        (USERS_TOKEN, [], "not an administrator's"),
        (TOKEN, [(403, b"")], "ip_bans.yaml"),
        (TOKEN, [(302, b"")], "Check url="),
        (TOKEN, [(404, {"reason": TOKEN})], "Check url="),
        (TOKEN, [(200, b"<html>")], "does not answer as Home Assistant"),
        (TOKEN, [None] * 3 + [(200, {"service_response": []})], "does not answer as"),
        (TOKEN, [None] * 3 + [(400, b"")], "If it is starting"),
        (TOKEN, [None, None, (200, [])], "If it is starting"),
        (TOKEN, [(200, stand_in.MUNICH | {"latitude": 0, "longitude": 0})], "where the home is"),
    ],
)
def test_a_refusal_is_explained(server, capsys, monkeypatch, token, script, message):
    monkeypatch.setenv(TOKEN_VARIABLE, token)
    server.script.extend(script)
    assert command(server, "entities=sensor.east") == 2
    error = capsys.readouterr().err
    assert message in error and (not token or token not in error)
    assert not HOME.exists() and "/elsewhere" not in dict(server.requests)


def test_an_unusable_proxy_variable_is_named(server, capsys, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "[::1]")
    monkeypatch.delenv("no_proxy", raising=False)
    assert command(server, "entities=sensor.east") == 2
    assert "NO_PROXY" in capsys.readouterr().err


def test_other_and_damaged_files_are_not_overwritten(server):
    HOME.mkdir()
    Path("home/sites.csv").write_text("name,path\n")
    with pytest.raises(HeliocastError, match="another site table"):
        fetch(server)
    Path("home/sites.csv").unlink()
    fetch(server)
    Path("home/hourly/2025-04.csv").write_text("start;end\n1;2")
    with pytest.raises(HeliocastError, match="since=2025-04-01"):
        fetch(server)
    (HOME / home_folder.SETTINGS).write_text("{")
    with pytest.raises(HeliocastError, match="is damaged"):
        fetch(server)


def fetcher_for(server):
    fetch(server)
    return HomeFetcher({"home": Source(path="home/hourly"), "other": Source()}, server.clock)


def test_the_service_asks_just_after_each_five_minutes_and_outlasts_a_restart(server):
    fetcher = fetcher_for(server)
    assert fetcher.is_awaited("home") and not fetcher.is_awaited("other")
    server.statistics = recorded(two_inverters(NOW + HOUR, 40), fine_days=2)

    def asks_at(time):
        server.now = pd.Timestamp(f"2025-04-02T{time}Z")
        server.requests.clear()
        fetcher.tick()
        return bool(server.requests)

    assert asks_at("10:08:00") and not fetcher.is_awaited("home")
    assert not asks_at("10:10:19")
    server.script.extend([None, (400, b"")])
    assert asks_at("10:10:20") and "starting" in str(fetcher.problems["home"])
    assert asks_at("11:00:20") and not fetcher.problems
    assert stored().index[-1] == NOW.floor("h")
    assert asks_at("08:00:00")  # the clock was set back

    server.script.append((401, b""))
    assert asks_at("11:05:20") and TOKEN_VARIABLE in str(fetcher.problems["home"])
    assert not asks_at("12:00:00")
    assert asks_at("12:05:20") and not fetcher.problems


def test_the_service_names_an_inverter_that_has_fallen_silent(server, power):
    broken = power.copy()
    broken.loc["2025-04-02 07:00":, "sensor.west"] = np.nan
    server.statistics = recorded(broken, fine_days=1)
    fetcher = fetcher_for(server)
    fetcher.tick()
    assert "no new readings of sensor.west," in str(fetcher.problems["home"])


def test_the_service_needs_a_folder_and_a_token(server, monkeypatch):
    with pytest.raises(HeliocastError, match="needs a folder"):
        HomeFetcher({"home": Source(path="inverter.csv")}, server.clock)
    fetch(server)
    monkeypatch.delenv(TOKEN_VARIABLE)
    with pytest.raises(HeliocastError, match="needs a token"):
        HomeFetcher({"home": Source(path="home/hourly")}, server.clock)
