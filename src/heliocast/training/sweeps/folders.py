"""The folders of a sweep's jobs: named for people, and found again by their identity."""

import re
from collections import defaultdict
from pathlib import Path

from heliocast.core.files import folder_name
from heliocast.training.identity import IDENTITY_DIGITS
from heliocast.training.record import read_record

SUFFIX_DIGITS = 6
SUFFIX = re.compile(rf".*-([0-9a-f]{{{SUFFIX_DIGITS}}})[0-9a-f]*")


class JobFolders:
    """A name ends in the start of the job's identity, and `run.json` holds all of it.

    A job's name changes when its grid is widened, and release 96f5803 wrote `MODEL-IDENTITY`. So
    the folders are listed once, and looked up by that suffix.
    """

    def __init__(self, sweep: Path) -> None:
        self.sweep = sweep
        self._unclaimed: dict[str, list[str]] = defaultdict(list)
        for path in sorted(sweep.glob("*-*")):
            if match := SUFFIX.fullmatch(path.name):
                self._unclaimed[match[1]].append(path.name)

    def claim(self, title: str, identity: str) -> Path:
        """The folder that an earlier command left for this job, or else a new one."""
        suffix, stem = identity[:SUFFIX_DIGITS], folder_name(title)
        own, names = f"{stem}-{suffix}", self._unclaimed.get(suffix, [])
        for name in sorted(names, key=lambda name: name != own):
            if self._owner(name) == identity:
                names.remove(name)
                return self.sweep / name
        is_free = self._owner(own) in (None, identity)
        return self.sweep / (own if is_free else f"{stem}-{identity}")

    def _owner(self, name: str) -> str | None:
        suffix = name.rpartition("-")[2]
        whole = len(suffix) == IDENTITY_DIGITS
        return suffix if whole else read_record(self.sweep / name).get("identity")
