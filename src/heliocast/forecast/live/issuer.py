"""A model that issues forecasts for one site at a time, and how a saved one finds its inputs."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, parse_instant
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.files import as_path
from heliocast.core.source import Source
from heliocast.data.demo import demo_path
from heliocast.data.findings import listing
from heliocast.data.reader import load_measurements, outage
from heliocast.data.site_data import Measurements, Station
from heliocast.data.site_table import read_site_table
from heliocast.data.sources import as_names
from heliocast.data.tables.table import NoRowsError
from heliocast.forecast.engine import Engine
from heliocast.forecast.live.frames import one_source, overridden
from heliocast.forecast.live.issue import LiveInputs, issue_forecast
from heliocast.forecast.live.issued import Caveat, Issued, Request
from heliocast.models.registry import users_code

SAME_PLACE = 0.1  # degrees
# What a model was fitted to. A site table or a frame may since have come to say otherwise.
FITTED_KEYS = ("step", "clear_sky", "past")
EDITED = (
    "The model's own module has been edited since training. If that changed what it computes, the "
    "forecast is wrong: train again, or restore the file."
)


class Issuer:
    """It keeps no state and logs nothing, so threads can share one."""

    def issue(self, request: Request) -> Issued:
        """One site's forecast. A mistake in its inputs raises `HeliocastError`."""
        return issue_forecast(self.read(request), request)

    def read(self, request: Request) -> LiveInputs:
        raise NotImplementedError

    def site_names(self, keys: Mapping[str, Any]) -> list[str | None]:
        """The values of `site` that these keys ask for; `[None]` for one site with no name."""
        return [*(named_sites(keys) or site_rows(keys))] or [None]


class Trained(Issuer):
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._names = [site.name for site in engine.sites]
        # Once: a service goes on running the code that it has imported.
        is_edited = engine.provenance.code not in ([], users_code(engine.settings))
        self._caveats = (Caveat("settings", EDITED),) if is_edited else ()

    def __str__(self) -> str:
        return f"{self.engine.run} for {', '.join(self._names)}"

    def site_names(self, keys: Mapping[str, Any]) -> list[str | None]:
        """Of a whole site table, the sites that the model was trained on."""
        if named_sites(keys) or not keys.get("sites"):
            return super().site_names(keys)
        if known := [name for name in site_rows(keys) if name in self._names]:
            return [*known]
        raise HeliocastError(
            f"This model was trained on {listing(self._names)}, and {keys['sites']} has no such "
            "name. Name the site table that it was trained with."
        )

    def read(self, request: Request) -> LiveInputs:
        number = self._number(request.keys)
        station = self.engine.stations[number]
        source = live_source(station.source, request)
        at = parse_at(request.at, station.site.local_timezone)
        # A forecast that is issued daily may be a day old.
        keep = self.engine.memory + 2 * self.engine.task.step + 2 * DAY
        measurements, at = _read_latest(station, source, request, at, keep)
        caveats = (*self._caveats, *_departures(station.source, source, request))
        return LiveInputs(self.engine, number, measurements, at, caveats)

    def _number(self, keys: Mapping[str, Any]) -> int:
        asked = [name for name in self.site_names(keys) if name is not None] or self._names
        if len(asked) > 1:
            raise HeliocastError(
                f"This model serves several sites. Set data.site to one of: {listing(asked)}."
            )
        if asked[0] not in self._names:
            raise HeliocastError(
                f"This model was not trained on data.site={asked[0]}. "
                + did_you_mean(asked[0], self._names)
            )
        return self._names.index(asked[0])


def named_sites(keys: Mapping[str, Any]) -> list[str]:
    return list(dict.fromkeys(as_names(keys.get("site") or ())))


def site_rows(keys: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """The rows of `data.sites` by name, as text. One that holds a mistake raises nothing yet."""
    if not keys.get("sites"):
        return {}
    return read_site_table(as_path("data.sites", keys["sites"]))


def parse_at(at: Any, timezone: str) -> pd.Timestamp | None:
    if at is None:
        return None
    return pd.Timestamp.now("UTC") if at == "now" else parse_instant(at, "at", timezone)


def live_source(saved: Source, request: Request) -> Source:
    """The settings saved at training, under the `data.*` and `pv.*` keys given now."""
    keys = {key: value for key, value in request.keys.items() if value is not None}
    if request.frame is None and not (keys.get("path") or keys.get("sites")):
        if saved.path is None:
            raise HeliocastError("Name the file of the latest measurements with data.path.")
        keys["path"] = demo_path(saved.path)  # only a demo file's name is saved
    source = overridden(saved, one_source({**keys, "site": saved.name}, request.frame))
    source = replace(source, **{key: getattr(saved, key) for key in FITTED_KEYS if key not in keys})
    changed = {
        "latitude": abs((source.latitude or 0) - (saved.latitude or 0)) > SAME_PLACE,
        "longitude": abs((source.longitude or 0) - (saved.longitude or 0)) > SAME_PLACE,
        "step": source.step != saved.step,
        "power": bool(source.power) != bool(saved.power),
    }
    for key in filter(changed.get, changed):
        value = getattr(saved, key)
        trained = f"without data.{key}" if value is None else f"with data.{key}={value}"
        raise HeliocastError(
            f"This model was trained {trained}. Leave that key out, train another model, "
            "or use model=pretrained."
        )
    return source


def _departures(saved: Source, source: Source, request: Request) -> tuple[Caveat, ...]:
    """Where the request differs from the training in a way that the model cannot allow for."""
    caveats = []
    other_file = request.frame is None and Path(source.path or "").name != saved.path
    if saved.path and other_file and not request.keys.get("latitude"):
        caveats.append(Caveat("settings", "This model is for the demo site, in Golden, Colorado."))
    trained, given = (each.clear_sky or "ineichen" for each in (saved, source))
    if given != trained:
        message = f"This model was trained with data.clear_sky={trained}, but is given {given}."
        caveats.append(Caveat("settings", message))
    return tuple(caveats)


def _read_latest(
    station: Station, source: Source, request: Request, at: pd.Timestamp | None, keep: pd.Timedelta
) -> tuple[Measurements, pd.Timestamp | None]:
    """The measurements without weather forecasts, and `at`, which an empty file cannot decide."""
    try:
        measurements = load_measurements(
            replace(source, nwp=None),
            request.frame,
            trained=station,
            live=True,
            until=at,
            keep=keep,
        )
    except NoRowsError:  # as when a log has just been started anew
        if at is None and not source.nwp and request.nwp is None:
            raise
        at = at or pd.Timestamp.now("UTC")
        measurements = outage(source, station, at)
    return replace(measurements, source=replace(measurements.source, nwp=source.nwp)), at
