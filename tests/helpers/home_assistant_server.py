"""A stand-in for Home Assistant's REST API on loopback, and a home with two inverters for it.

`scripts/home_assistant.py` gives a real Home Assistant the same home, and compares their replies.
"""

import json
import threading
from collections import deque
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pvlib import irradiance, solarposition

TOKEN = "token-of-an-administrator"
USERS_TOKEN = "token-of-a-plain-user"
STATISTICS = "/api/services/recorder/get_statistics"
MUNICH = {"latitude": 48.1, "longitude": 11.6, "elevation": 520, "time_zone": "Europe/Berlin"}
ATTRIBUTES = {
    "sensor.east": {"unit_of_measurement": "W", "state_class": "measurement"},
    "sensor.west": {"unit_of_measurement": "Wh", "state_class": "total_increasing"},
    "sensor.battery": {"unit_of_measurement": "%", "state_class": "measurement"},
    "sensor.plain": {"unit_of_measurement": "W"},
}
CONVERSIONS = {"W": ("power", "kW"), "Wh": ("energy", "kWh")}  # each to a thousandth
SECONDS = {"hour": 3600, "5minute": 300}
FIRST_READING_WH = 4_000_000


def two_inverters(now, days, config=MUNICH):
    """Each inverter's true power in kW, by the start of each five minutes up to `now`."""
    starts = pd.date_range(now.floor("D") - pd.Timedelta(days=days), now, freq="5min")[:-1]
    middles = starts + pd.Timedelta("150s")
    sun = solarposition.ephemeris(middles, config["latitude"], config["longitude"])
    height = np.cos(np.radians(sun["zenith"].to_numpy())).clip(0)
    direct = np.exp(-0.14 / height.clip(0.01))
    hours = np.arange(len(starts)) // 12
    by_day = np.random.default_rng(0).uniform(0.5, 1.4, days + 1)
    by_hour = np.random.default_rng(1).uniform(-0.3, 0.3, 24 * (days + 1))
    sky = (by_day[hours // 24] + by_hour[hours]).clip(max=1)
    power = {}
    for name, kwp, azimuth in [("sensor.east", 4, 110), ("sensor.west", 3, 250)]:
        facing = irradiance.aoi_projection(30, azimuth, sun["zenith"], sun["azimuth"]).clip(0)
        power[name] = kwp * sky * (0.1 * height + 0.8 * direct * facing.to_numpy() * (height > 0))
    return pd.DataFrame(power, starts)


def recorded(power, fine_days=10):
    """The recorder's rows, by sensor and period. East is unavailable at night; west is a counter.

    A NaN in `power` leaves that sensor without a row, while a counter goes on counting 1 kW.
    """
    statistics = {name: {} for name in ("sensor.east", "sensor.west", "sensor.battery")}
    end = power.index[-1] + pd.Timedelta("5min")
    counter = FIRST_READING_WH + (power["sensor.west"].fillna(1) * 1000 / 12).cumsum()
    counter = counter.where(power["sensor.west"].notna())
    charge = (power.sum(axis="columns") * 50).clip(20, 100)
    for period, seconds in SECONDS.items():
        step = pd.Timedelta(seconds=seconds)
        east = (1000 * power["sensor.east"]).resample(step).agg(["mean", "min", "max"])
        tables = {
            "sensor.east": east[east["max"] > 0],
            "sensor.west": counter.resample(step).agg(state="last", sum="last").dropna(),
            "sensor.battery": charge.resample(step).agg(["mean", "min", "max"]),
        }
        for name, table in tables.items():
            table = table[table.index + step <= end]
            if period == "5minute":
                table = table[table.index >= end - pd.Timedelta(days=fine_days)]
            table = table.round(3).assign(start=table.index.as_unit("s").astype(int))
            statistics[name][period] = table.to_dict("records")
    return statistics


class Server(ThreadingHTTPServer):
    """Replies in `script`, as (status, body), are sent first. None there lets a request pass."""

    def __init__(self, statistics, config):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.statistics, self.config = statistics, dict(config)
        self.requests, self.script = [], deque()

    def answer(self, path, token, content):
        self.requests.append((path, content))
        if self.script and (scripted := self.script.popleft()):
            return scripted
        route, _, query = path.partition("?")
        if not route.startswith("/api/"):
            return 404, b"404: Not Found"
        if token not in (TOKEN, USERS_TOKEN):
            return 401, b"401: Unauthorized"
        if route == "/api/config":
            return 200, self.config
        if route == "/api/states":
            return 200, [{"entity_id": name, "attributes": ATTRIBUTES[name]} for name in ATTRIBUTES]
        if route != STATISTICS or "return_response" not in query:
            return 400, b"400: Bad Request"
        if token != TOKEN:
            return 401, b"401: Unauthorized"
        found = {name: self.rows(name, content) for name in content["statistic_ids"]}
        statistics = {name: rows for name, rows in found.items() if rows}
        return 200, {"changed_states": [], "service_response": {"statistics": statistics}}

    def rows(self, name, request):
        if name not in self.statistics:
            return []
        period = request["period"]
        first, stop = (pd.Timestamp(request[key]).timestamp() for key in ("start_time", "end_time"))
        stored = self.statistics[name]["hour" if period == "month" else period]
        unit = ATTRIBUTES.get(name, {}).get("unit_of_measurement")
        kind, asked = CONVERSIONS.get(unit, (None, ""))
        factor = 0.001 if request["units"].get(kind) == asked else 1
        before = next((row.get("sum") for row in reversed(stored) if row["start"] < first), 0)
        within = [row for row in stored if first <= row["start"] < stop]
        rows = []
        for (start, end), group in groupby(within, lambda row: self.interval(row["start"], period)):
            group = list(group)
            if "sum" in group[0]:
                values = {"change": group[-1]["sum"] - before}
                before = group[-1]["sum"]
            else:
                mean = sum(row["mean"] for row in group) / len(group)
                values = {"mean": mean, "max": max(row["max"] for row in group)}
            times = {"start": iso(start), "end": iso(end)}
            rows.append(times | {key: value * factor for key, value in values.items()})
        return rows

    def interval(self, start, period):
        if period != "month":
            return start, start + SECONDS[period]
        local = datetime.fromtimestamp(start, ZoneInfo(self.config["time_zone"]))
        first = local.replace(day=1, hour=0, minute=0)
        return first.timestamp(), (first + timedelta(days=31)).replace(day=1).timestamp()


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        length = int(self.headers.get("Content-Length", 0))
        content = json.loads(self.rfile.read(length)) if length else None
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        status, body = self.server.answer(self.path, token, content)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Location", "/elsewhere")  # which counts only with a redirect's status
        self.end_headers()
        self.wfile.write(body)

    do_POST = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serve(statistics, config=MUNICH):
    with Server(statistics, config) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
