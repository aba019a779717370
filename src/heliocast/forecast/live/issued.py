"""What a live forecast is asked for, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from heliocast.core.sun import Site
from heliocast.core.target import Target
from heliocast.features.timeline import Timeline


@dataclass(frozen=True)
class Request:
    """One site's inputs.

    Attributes:
        keys: `data.*` keys without their prefix, and under `pv` a mapping of the `pv.*` keys.
        at: An instant, its text, or "now". Without it, the measurements decide.
        frame, nwp: Measurements and weather forecasts, in place of their files.
        now: The time of asking, if it is later than `at`. Weather forecasts count up to then.
    """

    keys: Mapping[str, Any] = field(default_factory=dict)
    at: str | pd.Timestamp | None = None
    frame: pd.DataFrame | None = None
    nwp: pd.DataFrame | None = None
    now: pd.Timestamp | None = None


class Caveat(NamedTuple):
    """A warning: a short `kind` that programs can rely on, and a sentence for people."""

    kind: str
    message: str


@dataclass(frozen=True)
class Issued:
    """One site's forecast, with what it rests on.

    Attributes:
        table: A row for each interval, in UTC. It is empty outside a model's `hours`.
        totals: A row for each local day whose remaining daylight is all forecast, so today's is
            what was measured plus what is to come. `pv.*` adds `energy_kwh` and its quantiles.
        timeline: The inputs around the issue time, per mille of the target's peak.
        asked_at: The time that was asked for. `issue_time` is the model's last one by then.
        notes: Assumptions, as sentences.
    """

    table: pd.DataFrame
    totals: pd.DataFrame
    site: Site
    target: Target
    timeline: Timeline
    issue_time: pd.Timestamp
    asked_at: pd.Timestamp
    model_id: str
    warnings: tuple[Caveat, ...] = ()
    notes: tuple[str, ...] = ()


def in_timezone(table: pd.DataFrame, timezone: str) -> pd.DataFrame:
    times = table.select_dtypes("datetimetz")
    return table.assign(**{str(name): table[name].dt.tz_convert(timezone) for name in times})
