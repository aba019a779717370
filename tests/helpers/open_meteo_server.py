"""A server on loopback that answers as Open-Meteo documents it, and a clock that never waits."""

import json
import threading
from collections import deque
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd

from heliocast.core.sun import Site, sun_table
from heliocast.data.fetch.client import Clock

PARAMETERS = {"latitude", "longitude", "hourly", "models", "timezone", "forecast_days", "run"}
CONSTANTS = {
    "temperature_2m": (12.5, "°C"),
    "dew_point_2m": (4.0, "°C"),
    "relative_humidity_2m": (60, "%"),
    "cloud_cover": (40, "%"),
    "surface_pressure": (950.0, "hPa"),
    "wind_speed_10m": (18.0, "km/h"),
    "precipitation": (0.2, "mm"),
}
SILENCE = "silence"
DRIP = "drip"  # a reply that comes a byte at a time, and never ends


class Server(ThreadingHTTPServer):
    """`now` is its time. Replies in `script`, as (status, body, headers), are sent first."""

    def __init__(self, now):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.now = pd.Timestamp(now) if now else pd.Timestamp.now("UTC")
        self.clock = Clock(lambda: self.now, self.sleep)
        self.requests, self.waits, self.script = [], [], deque()
        self.missing_runs, self.files = set(), {}
        self.closing = threading.Event()

    def sleep(self, seconds):
        self.waits.append(seconds)
        self.now += pd.Timedelta(seconds=seconds)

    def answer(self, path, query):
        if self.script and (scripted := self.script.popleft()):
            return scripted
        if path in self.files:
            return 200, self.files[path], {}
        if path != "/v1/forecast":
            return 404, b"Not Found", {}
        if unknown := query.keys() - PARAMETERS - {"apikey"}:
            return error(400, f"Cannot use {unknown}")
        run = pd.Timestamp(query["run"], tz="UTC") if "run" in query else None
        if run is not None and (query["run"] in self.missing_runs or run > self.now):
            return error(400, "The requested model run is not available")
        return 200, reply(query, self.now.floor("D") if run is None else run), {}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        self.server.requests.append(query | {"path": address.path, "at": self.server.now})
        answer = self.server.answer(address.path, query)
        if answer == SILENCE:
            self.server.closing.wait(5)
            return
        if answer == DRIP:
            self.send_response(200)
            self.end_headers()
            with suppress(OSError):
                while not self.server.closing.wait(0.01):
                    self.wfile.write(b" ")
            return
        status, body, headers = answer
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


def error(status, reason, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return status, {"error": True, "reason": reason}, headers


def reply(query, first):
    """Each run has a clear-sky index of its own, and no radiation in its first hour."""
    place = {name: float(query[name]) for name in ("latitude", "longitude")}
    hours = 24 * int(query.get("forecast_days", 7))
    edges = pd.date_range(first - pd.Timedelta("1h"), periods=hours + 1, freq="h")
    clear = sun_table(Site("site", *place.values(), 0, "UTC"), edges)["clear_sky"].to_numpy()
    index = np.random.default_rng(int(first.timestamp())).uniform(0.7, 1)
    hourly, units = {"time": list(edges[1:].strftime("%Y-%m-%dT%H:%M"))}, {"time": "iso8601"}
    for name in query["hourly"].split(","):
        value, units[name] = CONSTANTS.get(name, (None, "W/m²"))
        radiation = [None, *(index * clear[1:]).round(1)]
        hourly[name] = radiation if value is None else [value] * hours
    header = {"utc_offset_seconds": 0, "timezone": "GMT", "elevation": 0.0}
    return place | header | {"hourly_units": units, "hourly": hourly}


@contextmanager
def serve(now=None):
    with Server(now) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True)
        thread.start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
