"""Telling runs apart by their settings: which are one entry, and what to call each."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from heliocast.core.keys import INCIDENTAL_KEY, SITE_KEY

Settings = dict[str, str]  # dotted keys, and values as they are typed

MAX_NAMED_KEYS = 4
TYPED = re.compile(r"(?:^| )([\w.]+)=(\S*)")


def settings_of(record: Mapping[str, Any]) -> Settings:
    """The settings in a `run.json` that can change a result, and `name`. Unset ones are absent."""
    settings = {
        key: value if isinstance(value, str) else json.dumps(value)
        for key, value in record.get("settings", {}).items()
        if value is not None and (key == "name" or not INCIDENTAL_KEY.fullmatch(key))
    }
    if settings.get("model.kind") == "blend" and "name" not in record["settings"]:
        # Release 96f5803 kept a blend's own keys, such as `epochs`, only in the run's name.
        for key, value in TYPED.findall(str(record.get("run", ""))):
            if "." not in key and key not in record["settings"]:
                settings[f"model.{key}"] = value
    return settings


def entry_key(settings: Mapping[str, str]) -> frozenset[tuple[str, str]]:
    """Equal for runs whose settings differ only in their seed and in the choice of a site."""
    return frozenset(
        item for item in settings.items() if item[0] != "seed" and not SITE_KEY.fullmatch(item[0])
    )


def short_names(entries: Sequence[Mapping[str, str]]) -> list[str]:
    """A name for each entry's settings: its `name`, or else its model.

    Entries that would share a name get the settings in which they differ. If those are many, as
    between two experiments, they get only enough to tell them apart. Seeds are never named, so
    entries that differ in nothing else still share a name.
    """
    names = [entry.get("name") or entry.get("model", "") for entry in entries]
    namesakes: dict[str, list[int]] = defaultdict(list)
    for place, name in enumerate(names):
        namesakes[name].append(place)
    for name, places in namesakes.items():
        keys = _differing([entries[place] for place in places])
        for place in places:
            entry = entries[place]
            names[place] = describe(name, {key: entry[key] for key in keys if key in entry})
    return names


def describe(name: str, settings: Mapping[str, str]) -> str:
    """A name followed by settings, as in `lstm window=16 horizon=6h`."""
    words = [
        value if key == "model" else f"{key.removeprefix('model.')}={value}"
        for key, value in settings.items()
    ]
    return " ".join([name, *words])


def _differing(entries: Sequence[Mapping[str, str]]) -> list[str]:
    keys = [
        key
        for key in {key: None for entry in entries for key in entry}
        if key not in ("seed", "name", "model.kind")
        and len({entry.get(key) for entry in entries}) > 1
    ]
    if len(keys) <= MAX_NAMED_KEYS and "model" not in keys:
        return keys
    needed: list[str] = []
    told_apart = 1
    for key in keys:
        count = len({tuple(map(entry.get, [*needed, key])) for entry in entries})
        if count > told_apart:
            needed, told_apart = [*needed, key], count
    return needed
