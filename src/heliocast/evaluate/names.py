"""Telling runs apart by their settings, and naming them, as in `lstm window=16`.

Runs that differ only in their site, test period and seed are one *entry* of a ranking.
"""

import json
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from heliocast.core.keys import INCIDENTAL_KEY, SITE_KEY

Settings = dict[str, str]  # dotted keys, and their values as a command line gives them

PERIOD_KEY = "split.test_start"  # runs that differ in it test one method on several periods
MAX_KEYS_IN_NAME = 4
KEY_IN_NAME = re.compile(r"(?:^| )([\w.]+)=(\S*)")


def settings_of(record: Mapping[str, Any]) -> Settings:
    """The settings in a `run.json` that can change a result, and `name`. Unset ones are absent."""
    recorded = record.get("settings", {})
    settings = {}
    for key, value in recorded.items():
        matters = key == "name" or not INCIDENTAL_KEY.fullmatch(key)
        if matters and value is not None:
            settings[key] = value if isinstance(value, str) else json.dumps(value)
    if settings.get("model.kind") == "blend" and "name" not in recorded:
        # Release 96f5803 kept a blend's own keys, such as `epochs`, only in the run's name.
        for key, value in KEY_IN_NAME.findall(str(record.get("run", ""))):
            if "." not in key and key not in recorded:
                settings[f"model.{key}"] = value
    return settings


def entry_key(settings: Mapping[str, str]) -> frozenset[tuple[str, str]]:
    """A key that is equal for runs whose settings differ only in their seed and their site."""
    return frozenset(
        (key, value)
        for key, value in settings.items()
        if key != "seed" and not SITE_KEY.fullmatch(key)
    )


def short_names(entries: Sequence[Mapping[str, str]]) -> list[str]:
    """A name for each entry, from its settings: its `name`, or else its model.

    Entries that would share a name get the settings in which they differ. Seeds are never named,
    so entries that differ in nothing else still share a name.
    """
    names = [entry.get("name") or entry.get("model", "") for entry in entries]
    namesakes = defaultdict(list)
    for name, entry in zip(names, entries, strict=True):
        namesakes[name].append(entry)
    telling_keys = {name: _keys_that_tell_apart(group) for name, group in namesakes.items()}
    return [
        describe(name, {key: entry[key] for key in telling_keys[name] if key in entry})
        for name, entry in zip(names, entries, strict=True)
    ]


def describe(name: str, settings: Mapping[str, str]) -> str:
    """A name followed by settings, as in `lstm window=16 horizon=6h`."""
    words = [name]
    for key, value in settings.items():
        if key == "model":
            words.append(value)
        else:
            words.append(f"{key.removeprefix('model.')}={value}")
    return " ".join(words)


def _keys_that_tell_apart(entries: Sequence[Mapping[str, str]]) -> list[str]:
    """The keys in which entries differ.

    If these are many, or the models differ, only enough to tell the entries apart are kept.
    """

    def count_distinct(keys: Sequence[str]) -> int:
        return len({tuple(entry.get(key) for key in keys) for entry in entries})

    all_keys = dict.fromkeys(key for entry in entries for key in entry)
    differing = [
        key
        for key in all_keys
        if key not in ("seed", "name", "model.kind") and count_distinct([key]) > 1
    ]
    if len(differing) <= MAX_KEYS_IN_NAME and "model" not in differing:
        return differing
    needed: list[str] = []
    for key in differing:
        if count_distinct([*needed, key]) > count_distinct(needed):
            needed.append(key)
    return needed
