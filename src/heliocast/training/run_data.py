"""The measurements and weather forecasts that a run learns from."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from heliocast.core.workers import Workers
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData
from heliocast.data.sources import resolve_sources
from heliocast.report.inspection.summary import MAX_SITES_IN_FULL, overview_row, overview_text

log = logging.getLogger(__name__)

HASH_DIGITS = 16


class RunData:
    """The sites of a run.

    Attributes:
        has_nwp: Whether any site has weather forecasts.
        hash: A hash of all that can be learned from the sites. It is part of a job's identity.
    """

    def __init__(self, sites: Sequence[SiteData]) -> None:
        self.sites = sites
        self.has_nwp = any(site.nwp is not None for site in sites)
        self.hash = _content_hash(sites)

    @classmethod
    def load(cls, keys: Mapping[str, Any], jobs: int | None = None) -> "RunData":
        """Read the files that a job's `source_keys` name."""
        tasks = [Reader(source).read for source in resolve_sources(keys)]
        return cls(list(Workers(jobs).run(tasks)))

    def announce(self) -> None:
        """Log what was found as the files were read. Many sites get a row each in a table."""
        is_many = len(self.sites) > MAX_SITES_IN_FULL
        # The run's log file keeps every sentence, whatever its level.
        note_level = logging.DEBUG if is_many else logging.INFO
        warning_level = logging.DEBUG if is_many else logging.WARNING
        for site in self.sites:
            for note in site.notes:
                log.log(note_level, "%s: %s", site.site.name, note)
            for warning in site.warnings:
                log.log(warning_level, "Warning, %s: %s", site.site.name, warning)
        if is_many:
            level = logging.WARNING if any(site.warnings for site in self.sites) else logging.INFO
            log.log(level, "%s", overview_text([overview_row(site) for site in self.sites]))


def _content_hash(sites: Sequence[SiteData]) -> str:
    """Old sweeps find their finished jobs by this, so it must not change for the same data."""
    digest = hashlib.sha256()
    for site in sites:
        uses_bird = site.source.clear_sky == "bird"
        digest.update(f"{site.site} {site.grid} {list(site.past)} {uses_bird}".encode())
        own_step = (site.finer or site).table.drop(columns="metered")
        for table in (site.table.drop(columns="metered"), site.past, own_step):
            digest.update(table.select_dtypes("float").to_numpy().tobytes())
        for rows in (site.nwp, site.events):
            if rows is not None:
                digest.update(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
        # A site table can hold these, where no setting shows them.
        if site.source.delay or site.target.is_power:
            digest.update(f"{site.source.delay} {site.source.pv}".encode())
    return digest.hexdigest()[:HASH_DIGITS]
