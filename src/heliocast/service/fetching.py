"""Downloading each site's newest weather forecast on schedule."""

import logging
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from heliocast.core.clock import MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.fetch.client import Clock
from heliocast.data.fetch.open_meteo import DEFAULT_DAYS, OpenMeteo
from heliocast.data.weather.fetched_folder import issue_time_of

log = logging.getLogger(__name__)

RETRY_AFTER = 15 * MINUTE


class Fetcher:
    """Adds Open-Meteo's forecasts to the folders that `data.nwp` names.

    `problems` has the cause for each site whose last download failed.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        every: pd.Timedelta,
        clock: Clock,
        url: str | None = None,
    ) -> None:
        self.every, self.clock, self.problems = every, clock, dict[str, str]()
        self._sites: dict[Path, list[str]] = {}
        self._places: dict[Path, tuple[float, float]] = {}
        for name, source in sources.items():
            if source.nwp:
                self._add(name, source, Path(source.nwp))
        if not self._places:
            raise HeliocastError("fetch= needs a folder to fill. Name it, such as data.nwp=nwp/.")
        self._service = OpenMeteo(url, None, DEFAULT_DAYS, clock)
        # A restart does not fetch again what is still new.
        self._due = {folder: self._after_newest(folder) for folder in self._places}

    def tick(self) -> None:
        for folder, place in self._places.items():
            now = self.clock.now()
            if now < self._due[folder] <= now + self.every:  # later, the clock has been set back
                continue
            self._due[folder], causes = now + min(self.every, RETRY_AFTER), {}
            try:
                self._service.fetch_latest(*place, folder)
                self._due[folder] = now + self.every
            except HeliocastError as error:
                cause = f"The weather forecast could not be fetched. {error}"
                causes = dict.fromkeys(self._sites[folder], cause)
                log.warning("Warning, %s: %s", self._sites[folder][0], cause)
            others = {k: v for k, v in self.problems.items() if k not in self._sites[folder]}
            self.problems = others | causes

    def _add(self, name: str, source: Source, folder: Path) -> None:
        if folder.is_file() or any(sign in str(folder) for sign in "*?"):
            raise HeliocastError(f"fetch= fills a folder, and data.nwp={folder} is none.")
        if source.latitude is None or source.longitude is None:
            raise HeliocastError(f"fetch= needs the latitude and longitude of {name}. Give them.")
        place = (source.latitude, source.longitude)
        if self._places.setdefault(folder, place) != place:
            raise HeliocastError(f"Sites at two places share {folder}. Give each its own folder.")
        self._sites.setdefault(folder, []).append(name)

    def _after_newest(self, folder: Path) -> pd.Timestamp:
        newest = max(filter(None, map(issue_time_of, folder.glob("*"))), default=None)
        return pd.Timestamp(newest) + self.every if newest else self.clock.now()
