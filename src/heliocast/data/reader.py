"""The one way from a site's files to its checked data.

    Source ──► Reader.read(window) ──► SiteData

Training, `inspect`, `predict`, the service, its scoring and its retraining all read through it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pvlib.location import lookup_altitude

from heliocast.core.clock import parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path
from heliocast.core.plant import parse_plant
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.core.target import GHI
from heliocast.data.checks import messages
from heliocast.data.checks.flags import FLAGS, MISSING
from heliocast.data.checks.series import check_series
from heliocast.data.demo import demo_path, find_demo
from heliocast.data.events import read_events
from heliocast.data.findings import Findings, quote
from heliocast.data.frames import origin_of
from heliocast.data.measurements.files import SAME_PLACE, read_files, read_frame
from heliocast.data.measurements.grid import coarse_grid
from heliocast.data.measurements.placement import PlacedSeries, place
from heliocast.data.measurements.samples import Samples
from heliocast.data.measurements.sums import add_up, read_meters
from heliocast.data.plant.limit import warn_if_above_inverter
from heliocast.data.read_spec import ReadSpec, settings_of
from heliocast.data.site_data import NO_FILE, SiteData, Station, Window
from heliocast.data.site_table import read_site_table
from heliocast.data.sources import as_names, resolve_sources
from heliocast.data.tables.timestamps import standard_zone
from heliocast.data.tables.units import IRRADIANCE_UNIT
from heliocast.data.weather.files import RunWindow
from heliocast.data.weather.runs import load_runs, read_runs

EVERYTHING = Window()
UTC_NAMES = ("UTC", "Etc/UTC", "Etc/GMT")
# A model is fitted to these keys, so their saved values win over those of a site table or a frame.
FITTED_KEYS = ("step", "clear_sky", "past")
# The keys that describe a raw file, and not the frame that `heliocast.read` made of it.
RAW_FILE_KEYS = (
    *("path", "time", "timezone", "ignore_offset", "date_order", "label"),
    *("ghi", "unit", "scale", "counter", "where"),
)
STEP_WITHOUT_FILE = "1h"
# A meter is taken to count production as negative if its highest values are less than this share
# of the magnitude of its most negative ones.
MIN_POSITIVE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads one site's measurements and weather forecasts, as often as it is asked.

    Attributes:
        source: The keys that the user gave ("typed"), on the command line or in a site table.
        saved: What a model has kept of the site. Its settings apply where the user gave none.
        frame, nwp_frame: Measurements and weather forecasts, in place of their files.
    """

    source: Source
    saved: Station | None = None
    frame: pd.DataFrame | None = None
    nwp_frame: pd.DataFrame | None = None

    @classmethod
    def for_keys(
        cls,
        keys: Mapping[str, Any],
        frame: pd.DataFrame | None = None,
        nwp_frame: pd.DataFrame | None = None,
    ) -> Self:
        """The reader of the one site that these keys name.

        Args:
            keys: `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
            frame: One from `heliocast.read` brings its own site, which the keys may change.
        """
        if frame is None:
            return cls(_one_source(keys), None, None, nwp_frame)
        origin = origin_of(frame)
        known = _unset(origin.source, *RAW_FILE_KEYS) if origin else Source(name="site")
        # Some path must be named, or the keys would choose the demo data.
        typed = _one_source({"path": "frame", "site": known.name, **keys})
        return cls(_unset(typed, "path").over(known), None, frame, nwp_frame)

    @classmethod
    def for_station(
        cls,
        saved: Station,
        keys: Mapping[str, Any],
        frame: pd.DataFrame | None = None,
        nwp_frame: pd.DataFrame | None = None,
    ) -> Self:
        """The reader of a model's site. The keys say where its files are now, as in `for_keys`."""
        typed = {key: value for key, value in keys.items() if value is not None}
        if frame is None and not (typed.get("path") or typed.get("sites")):
            if saved.source.path is None:
                raise HeliocastError("Name the file of the latest measurements with data.path.")
            typed["path"] = demo_path(saved.source.path)
        source = cls.for_keys({**typed, "site": saved.site.name}, frame).source
        # A site table's cell that has not changed since training describes the training file. So
        # it counts as a saved setting, which a changed header overrules, and not as a typed one.
        as_at_training = [
            name
            for name, value in vars(source).items()
            if name in FITTED_KEYS or value == getattr(saved.source, name)
        ]
        source = _unset(source, *set(as_at_training) - {"name", "pv", *typed})
        _require_same_site(source, saved)
        return cls(source, saved, frame, nwp_frame)

    @property
    def settings(self) -> Source:
        """The typed keys, and the saved ones where none is typed."""
        return self.source.over(self.saved.source) if self.saved else self.source

    @property
    def has_measurements(self) -> bool:
        return bool(self.source.path) or self.frame is not None

    @property
    def has_weather(self) -> bool:
        return bool(self.source.nwp) or self.nwp_frame is not None

    def with_keys(self, **keys: Any) -> Self:
        """A reader of the same files, as if these `data.*` keys had been typed."""
        return replace(self, source=replace(self.source, **keys))

    def read(self, window: Window = EVERYTHING, weather: bool = True) -> SiteData:
        """The site's data. Settings that the sun contradicts are refused.

        Args:
            weather: False leaves the weather forecasts unread.
        """
        data, wrong_settings = self.examine(window, weather)
        if wrong_settings:
            raise HeliocastError("\n".join(f"{data.site.name}: {each}" for each in wrong_settings))
        return data

    def examine(
        self, window: Window = EVERYTHING, weather: bool = True
    ) -> tuple[SiteData, list[str]]:
        """As `read`, but returns the messages about wrong settings instead of raising them."""
        findings = Findings()
        given = ReadSpec.for_measurements(self.source, self.saved)
        meters = read_meters(partial(self._samples, window), given, findings)
        samples = next(iter(meters.values()))
        site = _locate(self.settings.name, samples.spec, findings)
        each_placed = {name: _place(meters[name], site, window, findings) for name in meters}
        placed = add_up(each_placed, given, findings)
        messages.note_reading(given, placed.spec, placed.layout, placed.own_grid.step, findings)
        messages.note_repairs(findings)

        to_keep = without_paths(replace(self.settings, name=site.name, **settings_of(placed.spec)))
        placed = replace(placed, spec=replace(placed.spec, timezone=samples.zone))
        events = self._events(site, placed, window, findings)
        data = check_series(placed, site, to_keep, self.saved, window, findings, events)
        warn_if_above_inverter(data, findings)
        runs = None
        if weather and self.has_weather:
            runs = load_runs(self.settings, data, window, findings, self.nwp_frame)
        data = replace(data, weather_columns=samples.weather_columns, nwp=runs, events=events)
        return data, findings.wrong_settings

    def read_weather(
        self, data: SiteData, since: pd.Timestamp, until: pd.Timestamp
    ) -> tuple[pd.DataFrame, list[str]]:
        """For a live forecast: the runs on the grid of `data`, and the warnings about them.

        Args:
            since: Intervals that end before this are left out.
            until: Runs that arrive after this are left out.
        """
        findings = Findings()
        window = RunWindow(True, since, until)
        runs = read_runs(self.settings, data.site, data.grid, window, findings, self.nwp_frame)
        if findings.wrong_settings:
            raise HeliocastError("\n".join(findings.wrong_settings))
        return runs, findings.warnings

    def locate(self) -> Site:
        """The site that the keys alone describe."""
        return _locate(self.settings.name, ReadSpec.for_measurements(self.settings), Findings())

    def nothing_measured(self, at: pd.Timestamp) -> SiteData:
        """One missing interval up to `at`: the data of a site whose file is empty, or absent."""
        findings = Findings()
        settings = self.settings
        if self.saved is None:
            settings = replace(settings, step=settings.step or STEP_WITHOUT_FILE, delay=None)
            findings.note("There are no measurements, so this rests on the weather forecast alone.")
        spec = ReadSpec.for_measurements(settings)
        site = _locate(settings.name, spec, findings)
        layout = self.saved.layout if self.saved else NO_FILE
        grid = coarse_grid(spec, layout, site.local_timezone)
        start, end = grid.edges(grid.floor(at) - 1, grid.floor(at))
        row = {"start": start, "end": end, "value": np.nan, "observed": np.nan, "metered": np.nan}
        return SiteData(
            site=site,
            source=without_paths(settings),
            layout=layout,
            target=self.saved.target if self.saved else GHI,
            step=grid.step,
            table=pd.DataFrame([row]).assign(flag=FLAGS[MISSING]),
            past=pd.DataFrame(index=[0]),
            events=read_events(settings, site, at, findings),
            notes=findings.notes,
        )

    def _events(
        self, site: Site, placed: PlacedSeries, window: Window, findings: Findings
    ) -> pd.DataFrame | None:
        """The site's `data.events`. In a live forecast, all those known by now are applied."""
        settings = self.settings
        if settings.events and not (placed.spec.power or (window.live and settings.pv)):
            findings.warn(
                "data.events has no effect on irradiance. It applies to data.power, and in a live "
                "forecast to a plant that pv.* describes."
            )
            return None
        now = None
        if window.live:
            last_end = placed.own_grid.edges(placed.last_edge, placed.last_edge)[0]
            delay = parse_duration(settings.delay or 0, "data.delay", zero=True)
            now = window.until or last_end + delay
        return read_events(settings, site, now, findings)

    def _samples(self, window: Window, spec: ReadSpec, findings: Findings) -> Samples:
        if self.frame is not None:
            if origin_of(self.frame) and "scale" not in spec.typed:
                spec = spec.without("scale")  # `heliocast.read` has applied it
            samples = read_frame(self.frame, spec, window, findings)
        elif self.source.path is not None:
            if demo := find_demo(self.source.path):
                findings.note(demo.note)
            samples = read_files(self.source.path, spec, window.live, findings)
        else:
            raise HeliocastError("Coordinates are given but no file. Name one with data.path.")
        if self.saved and bool(samples.spec.power) != self.saved.target.is_power:
            target = "a meter's power" if self.saved.target.is_power else "irradiance"
            raise HeliocastError(
                f"This model forecasts {target}, and the data is of the other kind. "
                "Check data.path, data.power and data.ghi, or train a model on this data."
            )
        return samples


def named_sites(keys: Mapping[str, Any]) -> list[str]:
    """The names that `data.site` gives."""
    return list(dict.fromkeys(as_names(keys.get("site") or ())))


def site_rows(keys: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """The rows of `data.sites` by name, as text. Their values are not checked yet."""
    if not keys.get("sites"):
        return {}
    return read_site_table(as_path("data.sites", keys["sites"]))


def plant_keys(pv: Any) -> dict[str, Any]:
    """The `pv.*` keys that a mapping gives, checked."""
    return {key: value for key, value in vars(parse_plant(pv)).items() if value is not None}


def without_paths(source: Source) -> Source:
    """The source as a `Station` keeps it: without paths, except for the name of a demo file."""
    demo = find_demo(source.path)
    return replace(source, path=demo.file if demo else None, nwp=None, events=None)


def is_other_than_demo(reader: Reader) -> bool:
    """Whether a model of the demo site is reading another file, with no `data.latitude` given."""
    demo_file = reader.saved and reader.saved.source.path
    path = reader.source.path
    return bool(demo_file and path and Path(path).name != demo_file and not reader.source.latitude)


def _one_source(keys: Mapping[str, Any]) -> Source:
    sources = resolve_sources(keys)
    if len(sources) > 1:
        raise HeliocastError("This takes one site at a time. Name it with data.site.")
    return sources[0]


def _unset(source: Source, *names: str) -> Source:
    unset: dict[str, Any] = dict.fromkeys(names)
    return replace(source, **unset)


def _require_same_site(typed: Source, saved: Station) -> None:
    """Refuse keys that describe another place, step or target than the model knows."""
    trained = saved.source
    settings = typed.over(trained)
    has_changed = {
        "latitude": abs((settings.latitude or 0) - (trained.latitude or 0)) > SAME_PLACE,
        "longitude": abs((settings.longitude or 0) - (trained.longitude or 0)) > SAME_PLACE,
        "step": settings.step != trained.step,
        "power": bool(settings.power) != bool(trained.power),
    }
    for key, changed in has_changed.items():
        if changed:
            value = getattr(trained, key)
            how = f"without data.{key}" if value is None else f"with data.{key}={value}"
            raise HeliocastError(
                f"This model was trained {how}. Leave that key out, train another model, "
                "or use model=pretrained."
            )


def _locate(name: str | None, spec: ReadSpec, findings: Findings) -> Site:
    """The site at these coordinates. Its altitude and its local zone are found if not given."""
    if spec.latitude is None or spec.longitude is None:
        raise HeliocastError(
            "The data does not say where the site is. Give data.latitude and data.longitude in "
            "degrees, with south and west negative."
        )
    altitude = spec.altitude
    if altitude is None:
        altitude = float(lookup_altitude(spec.latitude, spec.longitude))
        findings.note(f"The altitude, {altitude:g} m, is from a map; data.altitude changes it.")
    loggers_zone = None if spec.timezone in UTC_NAMES else spec.timezone
    local_timezone = spec.local_timezone or loggers_zone or standard_zone(spec.longitude)
    return Site(name or "site", spec.latitude, spec.longitude, altitude, local_timezone)


def _place(samples: Samples, site: Site, window: Window, findings: Findings) -> PlacedSeries:
    """One series on its grid, with the settings that the site has completed."""
    spec = replace(
        samples.spec,
        altitude=site.altitude,
        local_timezone=site.local_timezone,
        unit=samples.spec.unit or IRRADIANCE_UNIT,
    )
    placed = place(replace(samples, spec=spec), site, window, findings)
    if not window.live:
        _require_values(placed.values["value"], spec)
    return placed


def _require_values(values: pd.Series, spec: ReadSpec) -> None:
    """Refuse a column that is empty, or a meter whose production is negative."""
    column = quote(spec.power or spec.ghi)
    key = "data.power" if spec.power else "data.ghi"
    if values.isna().all():
        raise HeliocastError(
            f"The column {column} holds no measurement. Choose another with {key}."
        )
    low, high = values.quantile([0.01, 0.99])
    if spec.power and high < MIN_POSITIVE_SHARE * -low:
        raise HeliocastError(
            f"The power in {column} is negative. If the meter counts production so, give "
            f"data.scale={-(spec.scale or 1):g}. Else choose another column with {key}."
        )
