"""The shipped model, as an issuer for any site."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, format_duration, parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.target import GHI
from heliocast.data.findings import Findings
from heliocast.data.plant.curve import CURVE_MEMORY
from heliocast.data.reader import load_measurements, locate_site, outage
from heliocast.data.site_data import FLAG_MEMORY, Measurements, Station
from heliocast.data.tables.table import NoRowsError
from heliocast.features.task import TOMORROW
from heliocast.forecast.live.frames import one_source
from heliocast.forecast.live.issue import LiveInputs
from heliocast.forecast.live.issued import Request
from heliocast.forecast.live.issuer import Issuer, parse_at
from heliocast.forecast.live.weather import NO_FILE, no_runs

KEPT = 30 * DAY  # as far as the networks look back
NWP_HORIZON = "48h"  # which holds today's and tomorrow's daylight at any time of day


class Shipped(Issuer):
    def __init__(self, task: Mapping[str, Any]) -> None:
        self._task = task

    def __str__(self) -> str:
        return "pretrained"

    def read(self, request: Request) -> LiveInputs:
        # It needs torch, which many trained models do not.
        from heliocast.forecast.live.zero_shot import shipped_engine

        source = replace(one_source(request.keys, request.frame), past=None)
        has_runs = bool(source.nwp) or request.nwp is not None
        has_sensor = bool(source.path) or request.frame is not None
        if has_runs and not has_sensor:
            measurements, at = _without_measurements(source, request)
        else:
            measurements, at = _read_latest(source, request, has_runs)
        measurements = replace(
            measurements,
            source=replace(measurements.source, nwp=source.nwp),
            nwp=no_runs() if has_runs else None,
        )
        engine = shipped_engine(measurements, self._keys(measurements, at))
        if not has_sensor:
            engine.fades = False  # so that the weather forecast alone counts as no fallback
        return LiveInputs(engine, 0, measurements, at, notes=tuple(measurements.notes))

    def _keys(self, measurements: Measurements, at: pd.Timestamp | None) -> dict[str, Any]:
        keys = dict(self._task)
        if keys.get("horizon") is None:
            keys["horizon"] = "3h" if measurements.nwp is None else NWP_HORIZON
        if str(keys["horizon"]).lower() == TOMORROW:
            when = at or measurements.table["end"].iloc[-1] + _delay(measurements.source)
            keys["issue_at"] = f"{when.tz_convert(measurements.site.local_timezone):%H:%M}"
        return keys


def _read_latest(
    source: Source, request: Request, has_runs: bool
) -> tuple[Measurements, pd.Timestamp | None]:
    """The latest measurements, and `at`, which may be in a zone that only the file states."""
    source = replace(source, nwp=None)
    try:
        measurements = _read(source, request.frame, None, KEPT)
        at = parse_at(request.at, measurements.site.local_timezone)
        keep = KEPT
        if has_runs:  # its month of errors needs settled flags
            keep += FLAG_MEMORY + _delay(source)
        if measurements.target.is_power:
            keep += CURVE_MEMORY + 4 * DAY
        if at is not None or keep > KEPT:
            measurements = _read(source, request.frame, at, keep)
    except NoRowsError:  # as when a log has just been started
        if not has_runs or source.power:
            raise
        return _without_measurements(source, request)
    return measurements, at


def _read(
    source: Source, frame: pd.DataFrame | None, at: pd.Timestamp | None, keep: pd.Timedelta
) -> Measurements:
    """At `data.step`, or else at the finest shipped step that the data can fill."""
    from heliocast.models.pretrained import STEPS

    measurements = load_measurements(source, frame, live=True, until=at, keep=keep)
    fitting = [step for step in STEPS if not step % measurements.step]
    if source.step is None and fitting and fitting[0] != measurements.step:
        return _read(replace(source, step=format_duration(fitting[0])), frame, at, keep)
    return measurements


def _without_measurements(
    source: Source, request: Request
) -> tuple[Measurements, pd.Timestamp | None]:
    """A site of which only the place is known, and `at`, which is now unless it is given."""
    if source.power:
        raise HeliocastError(
            "data.power names a meter's column, but no data.path names its file. Give that, or "
            "leave data.power out and describe the plant with pv.kwp, pv.tilt and pv.azimuth."
        )
    findings, source = Findings(), replace(source, step=source.step or "1h", delay=None)
    site = locate_site(source, findings)
    findings.note("There are no measurements, so this rests on the weather forecast alone.")
    at = parse_at(request.at or "now", site.local_timezone)
    assert at is not None
    measurements = outage(source, Station(site, source, NO_FILE, GHI), at)
    return replace(measurements, notes=findings.notes), at


def _delay(source: Source) -> pd.Timedelta:
    return parse_duration(source.delay or 0, "data.delay", zero=True)
