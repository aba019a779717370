"""Bringing a saved model of any released format to the present one, in memory."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from heliocast.core.target import GHI

Content = dict[str, Any]


def migrated(content: Content, state: Content) -> tuple[Content, Content]:
    """The manifest and the state, after each migration from their format on."""
    for migration in MIGRATIONS[content["format"] - 1 :]:
        content, state = migration(content, state)
    return content, state


def _to_format_2(content: Content, state: Content) -> tuple[Content, Content]:
    """A site's source held its layout, a pipeline its fillers, and the target was always GHI."""
    stations = [
        {
            "site": site,
            "source": {key: source[key] for key in source if key != "layout"} | {"pv": {}},
            "layout": source["layout"],
            "target": asdict(GHI),
        }
        for site, source in zip(content["sites"], content["sources"], strict=True)
    ]
    renamed = {key.replace(".pipeline/mean_", ".preprocessor/mean_"): state[key] for key in state}
    return content | {"stations": stations, "provenance": {}}, renamed


MIGRATIONS: list[Callable[[Content, Content], tuple[Content, Content]]] = [_to_format_2]
FORMAT = len(MIGRATIONS) + 1
