"""Try Heliocast against a real Home Assistant: `python scripts/home_assistant.py [FOLDER]`.

It installs Home Assistant in FOLDER, which by default is ~/.cache/heliocast/home-assistant. That
takes `python3.14`, or else `micromamba` to get one, and 700 MB. All else happens in a network
namespace that has only loopback, so it needs Linux, with `unshare` and `ip`.

The recorder is given two inverters' history. The script then runs the guide's two commands and the
config flow, and compares what Home Assistant shows with Heliocast's summary. It also checks the
tests' stand-in against the real one. The weather comes from the tests' imitation of Open-Meteo.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

from environment import ROOT, enter_environment

PACKAGES = (
    "homeassistant==2026.12.2",
    # Its recorder's, which it would install at the first start.
    "SQLAlchemy==2.1.9",
    "fnv-hash-fast==2.0.3",
    "psutil-home-assistant==0.0.1",
)
PROCESS = ROOT / "scripts/home_assistant_process.py"
HELIOCAST = (sys.executable, "-m", "heliocast")
SERVICE_URL = "http://127.0.0.1:8787"
SERVICE_TOKEN = "a-token-for-the-service"
FETCH = ("fetch", "source=home-assistant", "entities=[sensor.east,sensor.west]")
SERVE = ("serve", "model=pretrained", "data.sites=home/sites.csv")
SENSOR = "sensor.heliocast_home_"
PROBLEM = "binary_sensor.heliocast_home_problem"
FIGURES = {
    "energy_today": "today_kwh",
    "energy_remaining_today": "remaining_kwh",
    "energy_tomorrow": "tomorrow_kwh",
    "energy_next_hour": "next_hour_kwh",
    "power_now": "power_now_w",
}
HISTORY_DAYS = 90
LOCAL_HOUR = 11  # the home is put where it is this late, so that no figure is zero
PATIENCE_SECONDS = 420  # the service asks Home Assistant every five minutes


def install(folder: Path) -> Path:
    """The Python that has Home Assistant."""
    prefix = folder / "python"
    python = prefix / "bin/python"
    if not python.exists():
        if shutil.which("python3.14"):
            create = ["python3.14", "-m", "venv", prefix]
        elif shutil.which("micromamba"):
            create = ["micromamba", "create", "-yq", "-p", prefix, "-c", "conda-forge"]
            create += ["python=3.14", "pip"]
        else:
            sys.exit("Home Assistant needs Python 3.14. Install python3.14, or micromamba.")
        subprocess.run(create, check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", "--no-compile", *PACKAGES], check=True)
    return python


def enter_namespace(folder: Path) -> None:
    """Return where there is only loopback. From anywhere else, install and start again there."""
    if os.environ.get("HELIOCAST_IN_NAMESPACE"):
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        return
    if not (shutil.which("unshare") and shutil.which("ip")):
        sys.exit("This needs Linux, with unshare (util-linux) and ip (iproute2).")
    install(folder)
    kept = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = ["unshare", "--map-root-user", "--net", sys.executable, __file__, str(folder)]
    os.execvpe("unshare", command, kept | {"HELIOCAST_IN_NAMESPACE": "1"})


def check(claim: str, holds: object, seen: object = "") -> None:
    if not holds:
        sys.exit(f"FAILED  {claim}\n{seen}")
    print(f"ok  {claim}", flush=True)


def wait_for(claim: str, condition) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (holds := condition()) and time.monotonic() < deadline:
        time.sleep(1)
    check(claim, holds)


def heliocast(*words: str, **variables: str) -> subprocess.CompletedProcess:
    command = [*HELIOCAST, *words]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


@contextmanager
def running(command: list, log: str, **variables: str):
    """A process that is stopped after the block. It yields the first line that it prints."""
    with (
        Path(log).open("a") as errors,
        subprocess.Popen(
            command, env=os.environ | variables, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process,
    ):
        try:
            yield process.stdout.readline() or sys.exit(Path(log).read_text())
        finally:
            process.terminate()


@contextmanager
def service(*words: str, token: str = SERVICE_TOKEN):
    """A client of `heliocast serve`, once that has tried its first forecast."""
    headers = {"Authorization": f"Bearer {token}"}
    with (
        running([*HELIOCAST, *SERVE, *words], "heliocast.log", HELIOCAST_TOKEN=token),
        httpx.Client(base_url=SERVICE_URL, headers=headers, timeout=60) as client,
    ):
        while "on its way" in client.get("/health").text:
            time.sleep(1)
        yield client


class Real:
    """A real Home Assistant, with our integration installed as HACS would do it."""

    def __init__(self, python: Path, config: dict, stack: ExitStack) -> None:
        self.python = python
        self.config = config
        self.process = stack.enter_context(ExitStack())
        self.folder = Path("config").absolute()
        shutil.copytree(ROOT / "custom_components", self.folder / "custom_components")

    def start(self, statistics: dict) -> None:
        """Start it, or start it again, and add these rows to its recorder."""
        self.process.close()
        home = {"config": self.config, "attributes": stand_in.ATTRIBUTES, "statistics": statistics}
        (self.folder / "home.json").write_text(json.dumps(home))
        command = [self.python, PROCESS, "run", self.folder]
        ready = json.loads(self.process.enter_context(running(command, "home-assistant.log")))
        self.url = ready["url"]
        self.users_token = ready["users_token"]
        self.token = os.environ["HOME_ASSISTANT_TOKEN"] = ready["token"]

    def call(self, path: str, content: dict | None = None):
        return request(self.url + path, self.token, content).json()

    def ask(self, kind: str, **fields):
        """The result of a WebSocket command, such as the front end sends."""
        command = [self.python, PROCESS, "ask", self.url, json.dumps({"type": kind, **fields})]
        reply = json.loads(subprocess.check_output(command))
        return reply["result"] if reply["success"] else sys.exit(f"{kind}: {reply}")

    def states(self) -> dict:
        """Those of our entities."""
        states = {each["entity_id"]: each for each in self.call("/api/states")}
        return {name: state for name, state in states.items() if ".heliocast_" in name}

    def flow(self, *answers: dict, flow_id: str = "", **start: str) -> list[dict]:
        """The reply to each answer in a config flow."""
        route = "/api/config/config_entries/flow"
        flow_id = flow_id or self.call(route, {"handler": "heliocast", **start})["flow_id"]
        return [self.call(f"{route}/{flow_id}", answer) for answer in answers]

    def wh_hours(self) -> "pd.Series":
        [forecast] = self.ask("energy/solar_forecast").values()
        hours = forecast["wh_hours"]
        return pd.Series(list(hours.values()), pd.to_datetime(list(hours)))

    def get_forecast(self, **data: str) -> "httpx.Response":
        route = "/api/services/heliocast/get_forecast?return_response"
        return request(self.url + route, self.token, data)


def request(url: str, token: str, content: dict | None = None) -> "httpx.Response":
    method = "GET" if content is None else "POST"
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.request(method, url, json=content, headers=headers, timeout=60)


def rounded(reply: "httpx.Response"):
    return json.loads(reply.text, parse_float=lambda text: round(float(text), 6))


def check_first_command(real: Real, statistics: dict, power: "pd.DataFrame") -> None:
    for token, words in [("wrong", "is wrong"), (real.users_token, "is not an administrator's")]:
        refused = heliocast(*FETCH, f"url={real.url}", "out=home/", HOME_ASSISTANT_TOKEN=token)
        check(f"a token that {words}", words in refused.stderr, refused.stderr)
    fetched = heliocast(*FETCH, f"url={real.url}", "out=home/")
    check("the first command", fetched.returncode == 0, fetched.stderr)
    print(fetched.stdout + fetched.stderr, end="")
    for series, step in [("hourly", "1h"), ("5min", "5min")]:
        rows = stored(series).dropna()
        error = (rows - power.sum(axis="columns").resample(step).mean()[rows.index]).abs().max()
        check(
            f"{len(rows):,} rows in {series}/ are the inverters' sum, to 1 W", error < 1e-3, error
        )

    with stand_in.serve(statistics, real.config) as fake:
        heliocast(*FETCH, f"url={fake.url}", "out=fake/", HOME_ASSISTANT_TOKEN=stand_in.TOKEN)
        for series in ("hourly", "5min"):  # to the last digit, which can round either way
            pd.testing.assert_series_equal(stored(series, "fake"), stored(series), atol=1.1e-4)
        questions = [(path, content) for path, content in fake.requests if content]
        for path, content in questions:
            content["statistic_ids"] += ["sensor.battery", "sensor.none"]
            ours = rounded(request(fake.url + path, stand_in.TOKEN, content))
            theirs = rounded(request(real.url + path, real.token, content))
            if ours != theirs:
                check("the stand-in's reply is the real one's", False, content)
        check(
            f"the stand-in's {len(questions)} replies with statistics are the real ones", questions
        )


def stored(series: str, folder: str = "home") -> "pd.Series":
    files = sorted(Path(folder, series).iterdir())
    months = [pd.read_csv(file, index_col="start", parse_dates=True) for file in files]
    return pd.concat(months)["power (kW)"]


def latest_rows(statistics: dict) -> dict:
    """The last hours of each table. To import all of it again would be slow."""
    return {
        name: {period: rows[-100:] for period, rows in periods.items()}
        for name, periods in statistics.items()
    }


def add_integration(real: Real) -> str:
    """Go through the config flow and the Energy settings. It returns the entry's id."""
    answer = {"url": SERVICE_URL, "token": SERVICE_TOKEN}
    mistakes = [answer | {"url": "127.0.0.1:1"}, {"url": SERVICE_URL}]
    *refused, created = real.flow(*mistakes, answer)
    errors = [reply["errors"]["base"] for reply in refused]
    check("the flow names a wrong address and token", errors == ["cannot_connect", "invalid_auth"])
    check("the flow adds the site", created["type"] == "create_entry", created)
    check("it is not added twice", real.flow(answer)[0].get("reason") == "already_configured")
    domains = real.ask("energy/info")["solar_forecast_domains"]
    check("the Energy settings offer it", "heliocast" in domains, domains)
    entry = created["result"]["entry_id"]
    solar = {"stat_energy_from": "sensor.west", "config_entry_solar_forecast": [entry]}
    real.ask("energy/save_prefs", energy_sources=[{"type": "solar", **solar}])
    return entry


def reload(real: Real, entry: str) -> None:
    real.call(f"/api/config/config_entries/entry/{entry}/reload", {})


def check_figures(real: Real, client: "httpx.Client", entry: str) -> None:
    # Some figures follow the clock, so the summary is asked for before and after.
    before = client.get("/api/sites/home/summary").json()
    reload(real, entry)
    states = real.states()
    summary = client.get("/api/sites/home/summary").json()

    def expected(reply: dict) -> dict:
        days = {day["days_ahead"] + 1: [day["kwh"], *day["range"]] for day in reply["days"]}
        figures = {name: [reply[key], *reply["ranges"][key]] for name, key in FIGURES.items()}
        return figures | {f"energy_day_{day}": days[day] for day in range(3, 8)}

    for name, values in expected(summary).items():
        state = states[SENSOR + name]
        shown = np.array([float(state["state"]), *map(state["attributes"].get, ["low", "high"])])
        least, most = np.sort([expected(before)[name], values], axis=0)
        is_equal = all(least <= shown) and all(shown <= most) and shown[0] > 0
        check(f"{name} is the summary's {shown[0]}, {shown[1]} to {shown[2]}", is_equal, values)
    peak = states[SENSOR + "peak_time_today"]["state"]
    check(f"the peak is at {peak}", pd.Timestamp(peak) == pd.Timestamp(summary["peak_time"]))
    check("there is no problem", states[PROBLEM]["state"] == "off", states[PROBLEM])

    hours = real.wh_hours()
    curve = pd.DataFrame(
        real.get_forecast(resolution="30min").json()["service_response"]["forecast"]
    )
    starts = pd.to_datetime(curve["start"]).dt.tz_convert(summary["timezone"])
    for day in summary["days"][:7]:
        ahead = day["kwh"] - (day["measured_kwh"] or 0)
        drawn = hours[hours.index.strftime("%Y-%m-%d") == day["day"]].sum() / 1000
        given = curve["power_w"][starts.dt.strftime("%Y-%m-%d") == day["day"]].sum() / 2000
        check(
            f"{day['day']}: {ahead:.3f} kWh to come in the summary, {drawn:.3f} on the Energy API, "
            f"{given:.3f} from the action",
            np.allclose([drawn, given], ahead, rtol=0.001),
        )
    check("the action gives the range", (curve["q10_w"] < curve["q90_w"]).any())


def check_unavailable(real: Real, cause: str, kind: str) -> None:
    wait_for(
        f"the problem sensor tells that {cause}",
        lambda: kind in real.states()[PROBLEM]["attributes"].get("kinds", ()),
    )
    counts = Counter(state["state"] for state in real.states().values())
    check("all other sensors are unavailable", counts == {"unavailable": 11, "on": 1}, counts)
    check("the action fails", real.get_forecast().is_error)
    last = real.wh_hours().index.max()
    check("the Energy API keeps only the past", last <= pd.Timestamp.now("UTC"), last)


def main(python: Path, stack: ExitStack) -> None:
    now = pd.Timestamp.now("UTC")
    offset = (LOCAL_HOUR - now.hour + 11) % 24 - 11
    zone = f"Etc/GMT{-offset:+d}"
    config = {"latitude": 35.0, "longitude": 15.0 * offset, "elevation": 100, "time_zone": zone}
    power = stand_in.two_inverters(now, HISTORY_DAYS, config)
    # The last three hours come only with a restart, for the service to fetch.
    early = stand_in.recorded(power[: now - pd.Timedelta("3h")])
    real = Real(python, config, stack)
    real.start(early)
    print("Home Assistant", real.call("/api/config")["version"])
    check_first_command(real, early, power)

    weather = stack.enter_context(open_meteo_server.serve())
    real.start(latest_rows(stand_in.recorded(power)))
    fetches = ("fetch=[home-assistant,open-meteo]", f"url={weather.url}")
    with service(*fetches, "retrain_every=30d") as client:
        wait_for(
            "the service fetches the rest", lambda: stored("5min").index[-1] == power.index[-1]
        )
        entry = add_integration(real)
        check_figures(real, client, entry)
    check_unavailable(real, "the service is down", "unreachable")

    sites = pd.read_csv("home/sites.csv")
    pd.concat([sites, sites.assign(name="old/barn")]).to_csv("home/two.csv", index=False)
    with service("data.sites=home/two.csv", "archive=two.db"):
        _, added = real.flow({"url": SERVICE_URL, "token": SERVICE_TOKEN}, {"site": "old/barn"})
        is_there = "sensor.heliocast_old_barn_energy_today" in real.states()
        check("of several sites, one can be chosen", is_there, added)
        route = f"{real.url}/api/config/config_entries/entry/{added['result']['entry_id']}"
        httpx.delete(route, headers={"Authorization": f"Bearer {real.token}"}, timeout=60)
        check("and removed", not any("barn" in name for name in real.states()))

    # An archive whose only forecast is hours old, and then no way to make a new one.
    with service("archive=old.db", "wait=1h"):
        pass
    Path("home/hourly/broken.csv").write_bytes(bytes(range(256)))
    with service("archive=old.db", "wait=0s") as client:
        summary = client.get("/api/sites/home/summary").json()
        check("a forecast that is stale", summary["stale"] and summary["tomorrow_kwh"], summary)
        check_unavailable(real, "the forecast is stale", "no_forecast")
    Path("home/hourly/broken.csv").unlink()

    new_token = SERVICE_TOKEN.upper()
    with service(*fetches, token=new_token) as client:
        reload(real, entry)
        [flow] = real.ask("config_entries/flow/progress")
        [done] = real.flow({"url": SERVICE_URL, "token": new_token}, flow_id=flow["flow_id"])
        check("a new token is asked for", done.get("reason") == "reauth_successful", done)
        [done] = real.flow({"url": "localhost:8787/", "token": new_token}, entry_id=entry)
        check("the address can be changed", done.get("reason") == "reconfigure_successful", done)
        real.start({})
        tomorrow = client.get("/api/sites/home/summary").json()["tomorrow_kwh"]
        shown = real.states()[SENSOR + "energy_tomorrow"]["state"]
        check("the sensors are back after a restart", shown == str(tomorrow), shown)

    header = real.token.partition(".")[0].encode()  # which all its tokens begin with
    ours = [Path("heliocast.log"), *Path().glob("*.db*"), *Path("home").rglob("*.*")]
    check("no token is logged or stored", not any(header in path.read_bytes() for path in ours))
    complaints = [
        line
        for line in Path("home-assistant.log").read_text().splitlines()
        if "heliocast" in line and "homeassistant.helpers" in line
    ]
    check("Home Assistant finds no fault with the integration", not complaints, complaints)


if __name__ == "__main__":
    enter_environment()
    folder = Path(sys.argv[1] if sys.argv[1:] else "~/.cache/heliocast/home-assistant")
    folder = folder.expanduser().absolute()
    enter_namespace(folder)

    sys.path.append(str(ROOT / "tests/helpers"))
    import home_assistant_server as stand_in
    import httpx
    import numpy as np
    import open_meteo_server
    import pandas as pd

    os.chdir(tempfile.mkdtemp(prefix="trial-", dir=folder))
    print(f"The files and logs are in {Path.cwd()}.")
    with ExitStack() as stack:
        main(folder / "python/bin/python", stack)
    print("All is as it should be.")
