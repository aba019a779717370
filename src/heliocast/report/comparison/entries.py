"""The leaderboard's entries: contenders that differ only in their seed are one."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from heliocast.evaluate.names import entry_key, short_names
from heliocast.evaluate.ranking import Scores, average_seeds, pool_sites, read_scores
from heliocast.report.comparison.contenders import Contender, Origin, name_apart, one_line


@dataclass
class Entry:
    """One method, with a contender for each seed."""

    name: str
    seeds: list[Contender]

    @property
    def origins(self) -> list[Origin]:
        return [origin for seed in self.seeds for origin in seed.origins]

    @property
    def model(self) -> str:
        return self.seeds[0].model

    @property
    def path(self) -> str:
        return "; ".join(seed.path for seed in self.seeds)

    @property
    def settings(self) -> dict[str, str]:
        return self.seeds[0].settings

    def validation(self) -> tuple[Scores, frozenset[tuple[str, float]]]:
        """Its validation scores, pooled over sites, and a key that names the rows under them."""
        by_seed = [[_validation(origin) for origin in seed.origins] for seed in self.seeds]
        if not all(site.get("n") for sites in by_seed for site in sites):
            return {}, frozenset()
        hashes = (str(origin.record.get("validation_rows")) for origin in self.seeds[0].origins)
        rows = frozenset(zip(hashes, (site["n"] for site in by_seed[0]), strict=True))
        return average_seeds([pool_sites(sites) for sites in by_seed]), rows


def group_seeds(contenders: Sequence[Contender]) -> list[Entry]:
    """Entries with short names. A second run of one seed is no new seed, and starts another."""
    alike: dict[tuple, list[Entry]] = defaultdict(list)
    entries = []
    for contender in contenders:
        # One model for all sites is another method than a model for each.
        pools = frozenset(frozenset(origin.timezones) for origin in contender.origins)
        seed, peers = _seed(contender), alike[entry_key(contender.settings), pools]
        entry = next((peer for peer in peers if seed not in map(_seed, peer.seeds)), None)
        if entry is None:
            entry = Entry("", [])
            peers.append(entry)
            entries.append(entry)
        entry.seeds.append(contender)
    for entry, name in zip(entries, short_names([each.settings for each in entries]), strict=True):
        entry.name = name
        entry.seeds.sort(key=lambda each: _seed(each).zfill(20))
    name_apart(entries)
    return entries


def own_choices(entries: Sequence[Entry], key: str) -> list[str]:
    """The different values that the runs were given for a key such as `score.rank_by`."""
    values = (
        origin.record.get("settings", {}).get(key) for each in entries for origin in each.origins
    )
    return list(dict.fromkeys(one_line(value) for value in values if value is not None))


def named_entries(entries: Sequence[Entry], text: str) -> list[Entry]:
    """The entries that `text` names: by name, by path, or by a model and some of its settings."""
    place = Path(text).expanduser().resolve()
    model, *conditions = re.split(r" +(?=[\w.]+=)", text)

    def holds(entry: Entry, condition: str) -> bool:
        key, _, value = condition.partition("=")
        return value in (entry.settings.get(key), entry.settings.get(f"model.{key}"))

    return (
        [entry for entry in entries if entry.name == text]
        or [
            entry
            for entry in entries
            if entry.model == model and all(holds(entry, each) for each in conditions)
        ]
        or [entry for entry in entries if any(origin.name == text for origin in entry.origins)]
        or [entry for entry in entries if any(_is_at(origin, place) for origin in entry.origins)]
    )


def _is_at(origin: Origin, place: Path) -> bool:
    path = origin.path.resolve()
    return path.is_relative_to(place) or (place.is_file() and path == place.parent)


def _seed(contender: Contender) -> str:
    return contender.settings.get("seed", "")


def _validation(origin: Origin) -> Scores:
    return read_scores(origin.path).get("validation", {}) if origin.is_run else {}
