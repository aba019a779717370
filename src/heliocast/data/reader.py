"""From a source to its checked measurements."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pvlib.location import lookup_altitude

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.checks import messages as remarks
from heliocast.data.checks.flags import FLAGS, MISSING
from heliocast.data.checks.series import check_series
from heliocast.data.demo import find_demo
from heliocast.data.findings import Findings, quote
from heliocast.data.measurements.files import read_files, read_frame, recent_rows
from heliocast.data.measurements.grid import coarse_grid
from heliocast.data.measurements.placement import Scope, place
from heliocast.data.site_data import Measurements, Station
from heliocast.data.tables.timestamps import standard_zone
from heliocast.data.tables.units import IRRADIANCE_UNIT
from heliocast.data.weather.runs import load_runs


def load_measurements(
    source: Source,
    frame: pd.DataFrame | None = None,
    *,
    trained: Station | None = None,
    live: bool = False,
    until: pd.Timestamp | None = None,
    keep: pd.Timedelta | None = None,
) -> Measurements:
    """Read and check `source`, or a `frame` in place of its file. Plainly wrong settings raise.

    `trained` is what a model kept of the site, so that a later file is read as that one was.
    `live` drops a line that may be half-written, accepts any short or empty series, and skips
    the checks against the sun if the source has passed them before. Samples that end after `until`
    are ignored, and so are those more than `keep` before the last one that is left.
    """
    measurements, faults = examine(source, frame, Scope(live, until, keep), trained)
    if faults:
        raise HeliocastError("\n".join(f"{measurements.site.name}: {fault}" for fault in faults))
    return measurements


def outage(source: Source, trained: Station, at: pd.Timestamp) -> Measurements:
    """One missing interval up to `at`, for a source that has been read before."""
    site = locate_site(source, Findings())
    grid = coarse_grid(source, trained.layout, site.local_timezone)
    start, end = grid.edges(grid.floor(at) - 1, grid.floor(at))
    row = {"start": start, "end": end, "value": np.nan, "observed": np.nan, "flag": FLAGS[MISSING]}
    return Measurements(
        site,
        source,
        trained.layout,
        trained.target,
        grid.step,
        pd.DataFrame([row]),
        pd.DataFrame(index=[0]),
    )


def examine(
    source: Source, frame: pd.DataFrame | None, scope: Scope, trained: Station | None = None
) -> tuple[Measurements, list[str]]:
    """The measurements as the settings give them, and what is plainly wrong with the settings."""
    findings, layout = Findings(), trained.layout if trained else None
    if frame is None and (demo := find_demo(source.path)):
        findings.note(demo.note)
    if frame is None:
        extract = read_files(source, trained, scope.live, findings)
    else:
        recent = (
            frame if scope.keep is None else recent_rows(frame, source, scope.until, scope.keep)
        )
        extract = read_frame(source, trained, recent, findings)
    site = locate_site(extract.source, findings)
    located = replace(
        extract.source,
        name=site.name,
        altitude=site.altitude,
        local_timezone=site.local_timezone,
        unit=extract.source.unit or IRRADIANCE_UNIT,
    )
    placed = place(replace(extract, source=located), layout, site, scope, findings)
    if not scope.live:
        _require_values(placed.values["value"], located)
    remarks.note_reading(source, placed.source, placed.layout, placed.own.step, findings)
    remarks.note_repairs(findings)
    site_stated = source.longitude is None
    measurements = check_series(placed, site, extract.zone, trained, scope, findings, site_stated)
    nwp = load_runs(measurements, scope, findings) if source.nwp else None
    return replace(measurements, weather_columns=extract.weather, nwp=nwp), findings.faults


def _require_values(values: pd.Series, source: Source) -> None:
    column, key = (source.power, "data.power") if source.power else (source.ghi, "data.ghi")
    if values.isna().all():
        raise HeliocastError(
            f"The column {quote(column)} holds no measurement. Choose another with {key}."
        )
    if source.power and values.quantile(0.99) < -0.1 * values.quantile(0.01):
        raise HeliocastError(
            f"The power in {quote(column)} is negative. If the meter counts production so, give "
            f"data.scale={-(source.scale or 1):g}. Else choose another column with {key}."
        )


def locate_site(source: Source, findings: Findings) -> Site:
    """The site of a source's coordinates, with its altitude and local zone if none is given."""
    if source.latitude is None or source.longitude is None:
        raise HeliocastError(
            "The data does not say where the site is. Give data.latitude and data.longitude in "
            "degrees, with south and west negative."
        )
    altitude = source.altitude
    if altitude is None:
        altitude = float(lookup_altitude(source.latitude, source.longitude))
        findings.note(f"The altitude, {altitude:g} m, is from a map; data.altitude changes it.")
    timestamps_zone = None if source.timezone in ("UTC", "Etc/UTC", "Etc/GMT") else source.timezone
    zone = source.local_timezone or timestamps_zone or standard_zone(source.longitude)
    return Site(source.name or "site", source.latitude, source.longitude, altitude, zone)
