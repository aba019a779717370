"""The `data.*` keys of one site."""

from dataclasses import dataclass, field
from typing import Any

OR_COARSER = "+"  # after a step: the next one that the data can fill will do


@dataclass(frozen=True)
class Source:
    """Where a site's measurements are and how to read them. `None` means: find out.

    Every field is plain JSON, because a saved model keeps the source that it was trained on.
    `layout` is no key: it is what reading learned of that file, so that a later and shorter one
    is read in the same way.
    """

    name: str | None = None
    path: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    timezone: str | None = None
    local_timezone: str | None = None
    label: str | None = None
    time: tuple[str, ...] | None = None
    ghi: str | None = None
    unit: str | None = None
    scale: float | None = None
    step: str | None = None
    clear_sky: str | None = None
    past: tuple[str, ...] | None = None
    date_order: str | None = None
    layout: dict[str, Any] = field(default_factory=dict, hash=False)
