"""Keeping the sites' files current, by downloading on a schedule."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Protocol

import pandas as pd

from heliocast.core.clock import HOUR, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.fetch import home_assistant, home_folder
from heliocast.data.fetch.client import Clock
from heliocast.data.fetch.open_meteo import DEFAULT_DAYS, OpenMeteo
from heliocast.data.weather.fetched_folder import issue_time_of
from heliocast.service.problems import Problem

log = logging.getLogger(__name__)

RETRY_AFTER = 15 * MINUTE
# Home Assistant starts on an interval's statistics 10 s after its end, and the service by default
# issues its forecast 30 s after it. The download falls between the two.
STATISTICS_READY_AFTER = pd.Timedelta(seconds=20)
RETRY_TOKEN_AFTER = HOUR  # Home Assistant notifies of each wrong token, and may ban the sender


class Fetcher(Protocol):
    """Whatever downloads a site's inputs. The server calls `tick` in a thread of its own.

    Attributes:
        problems: By the site's name, for each site whose last download failed.
    """

    problems: dict[str, Problem]

    def tick(self) -> None:
        """Download what is due."""

    def follow(self, sources: Mapping[str, Source]) -> None:
        """Download for these sites from now on. The site table has changed."""

    def is_awaited(self, name: str) -> bool:
        """Whether the site's first forecast should wait a little for a download."""


class Download(NamedTuple):
    """The place that a folder of weather forecasts is for, and the sites that read it."""

    latitude: float
    longitude: float
    sites: tuple[str, ...] = ()


class WeatherFetcher:
    """A `Fetcher` that adds Open-Meteo's forecasts to the folders that `data.nwp` names.

    Args:
        sources: Each site's settings, by its name.
        every: The time between two downloads for a folder.
        url: A server to ask in place of Open-Meteo's own.
        days: The length of each forecast, in whole UTC days from today.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        every: pd.Timedelta,
        clock: Clock,
        url: str | None = None,
        days: int = DEFAULT_DAYS,
    ) -> None:
        self.every = every
        self.clock = clock
        self.problems: dict[str, Problem] = {}
        self._downloads, mistakes = _plan_downloads(sources)
        if mistakes:
            raise HeliocastError(next(iter(mistakes.values())))
        if not self._downloads:
            raise HeliocastError("fetch= needs a folder to fill. Name it, such as data.nwp=nwp/.")
        self._open_meteo = OpenMeteo(url, None, days, clock)
        # A restart does not fetch again what is still new.
        self._due = {folder: self._after_newest(folder) for folder in self._downloads}
        self._awaited = {
            name
            for folder, download in self._downloads.items()
            for name in download.sites
            if self._is_due(folder)
        }

    def tick(self) -> None:
        for folder, download in self._downloads.items():
            if self._is_due(folder):
                self._fetch(folder, download)

    def follow(self, sources: Mapping[str, Source]) -> None:
        self._downloads, mistakes = _plan_downloads(sources)
        self.problems = {name: self._problem(cause) for name, cause in mistakes.items()} | {
            name: self.problems[name]
            for name in self.problems.keys() - mistakes.keys()
            if sources[name].nwp
        }

    def is_awaited(self, name: str) -> bool:
        return name in self._awaited

    def _is_due(self, folder: Path) -> bool:
        now = self.clock.now()
        due = self._due.get(folder, now)
        clock_was_set_back = due > now + self.every
        return due <= now or clock_was_set_back

    def _fetch(self, folder: Path, download: Download) -> None:
        now = self.clock.now()
        self._due[folder] = now + min(self.every, RETRY_AFTER)
        failed = {}
        try:
            self._open_meteo.fetch_latest(download.latitude, download.longitude, folder)
            self._due[folder] = now + self.every
        except HeliocastError as error:
            problem = self._problem(str(error))
            log.warning("Warning, %s: %s", download.sites[0], problem)
            failed = dict.fromkeys(download.sites, problem)
        others = {name: each for name, each in self.problems.items() if name not in download.sites}
        self.problems = others | failed
        self._awaited = self._awaited - set(download.sites)

    def _problem(self, cause: str) -> Problem:
        message = "The weather forecast could not be fetched."
        return Problem("fetch_weather", message, self.clock.now(), cause)

    def _after_newest(self, folder: Path) -> pd.Timestamp:
        """When the download after the folder's newest one is due."""
        newest = max(filter(None, map(issue_time_of, folder.glob("*"))), default=None)
        return pd.Timestamp(newest) + self.every if newest else self.clock.now()


def _plan_downloads(sources: Mapping[str, Source]) -> tuple[dict[Path, Download], dict[str, str]]:
    """A download for each folder, and by site the mistakes that rule one out."""
    downloads: dict[Path, Download] = {}
    mistakes = {}
    for name, source in sources.items():
        if not source.nwp:
            continue
        folder = Path(source.nwp)
        if folder.is_file() or any(sign in source.nwp for sign in "*?"):
            mistakes[name] = f"fetch= fills a folder, and data.nwp={folder} is none."
            continue
        if source.latitude is None or source.longitude is None:
            mistakes[name] = f"fetch= needs the latitude and longitude of {name}. Give them."
            continue
        download = downloads.get(folder, Download(source.latitude, source.longitude))
        if (download.latitude, download.longitude) != (source.latitude, source.longitude):
            mistakes[name] = f"Sites at two places share {folder}. Give each its own folder."
            continue
        downloads[folder] = download._replace(sites=(*download.sites, name))
    return downloads, mistakes


class HomeFetcher:
    """A `Fetcher` for the sites whose folders `fetch source=home-assistant` has prepared.

    It asks every five minutes, just after Home Assistant has made its statistics.
    """

    def __init__(self, sources: Mapping[str, Source], clock: Clock) -> None:
        self.clock = clock
        self.problems: dict[str, Problem] = {}
        self._due: dict[str, pd.Timestamp] = {}
        self.follow(sources)
        if not self._folders:
            raise HeliocastError(
                "fetch=home-assistant needs a folder to fill. Run heliocast fetch "
                "source=home-assistant out=home/ once, and serve data.sites=home/sites.csv."
            )
        home_assistant.read_token()
        self._awaited = set(self._folders)

    def tick(self) -> None:
        for name, folder in self._folders.items():
            now = self.clock.now()
            due = self._due.get(name, now)
            clock_was_set_back = due > now + RETRY_TOKEN_AFTER
            if due <= now or clock_was_set_back:
                self._fetch(name, folder, now)

    def follow(self, sources: Mapping[str, Source]) -> None:
        folders = {name: Path(each.path).parent for name, each in sources.items() if each.path}
        self._folders = {
            name: folder
            for name, folder in folders.items()
            if (folder / home_folder.SETTINGS).exists()
        }
        self.problems = {
            name: each for name, each in self.problems.items() if name in self._folders
        }

    def is_awaited(self, name: str) -> bool:
        return name in self._awaited

    def _fetch(self, name: str, folder: Path, now: pd.Timestamp) -> None:
        step = home_assistant.FINE.step
        self._due[name] = (now - STATISTICS_READY_AFTER).floor(step) + step + STATISTICS_READY_AFTER
        problem = None
        try:
            # Read each time, since the command may have changed the address or the sensors.
            home = home_folder.read_home(folder)
            if home is None:
                raise HeliocastError(f"{folder / home_folder.SETTINGS} is gone. Fetch again.")
            with home_assistant.HomeAssistant(home.url, self.clock) as server:
                if silent := server.fetch(folder, home):
                    problem = Problem("silent_sensor", home_assistant.silence_warning(silent), now)
        except HeliocastError as error:
            message = "The measurements could not be fetched from Home Assistant."
            cause = str(error)
            if isinstance(error, home_assistant.TokenError):
                self._due[name] = now + RETRY_TOKEN_AFTER
                cause += " Then restart Heliocast."
            problem = Problem("fetch_measurements", message, now, cause)

        if problem and str(problem) != str(self.problems.get(name)):
            log.warning("Warning, %s: %s", name, problem)
        others = {site: each for site, each in self.problems.items() if site != name}
        self.problems = others | ({name: problem} if problem else {})
        self._awaited = self._awaited - {name}
