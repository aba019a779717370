"""The jobs that a command's overrides describe, counted and listed without being held."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from math import prod
from random import Random

from hydra.core.override_parser.types import Override

from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.keys import SITE_KEY
from heliocast.training.hydra.compose import Composer
from heliocast.training.hydra.errors import explained, several_values
from heliocast.training.hydra.job import key_and_value

MAX_JOBS = 1_000_000
MAX_PROBES = 30  # of each key's values
# The groups whose files may list a search space, in `hydra.sweeper.params`.
SPACE_GROUPS = ("experiment", "grid")
WHOLE_SWEEP_KEYS = ("sample", "score.rank_by")

Axes = dict[str, list[str]]  # for each key, an override for each of its values


class SearchSpace:
    """Every combination of the typed values and the chosen files' values. Typed values win.

    Each choice of an experiment and a grid makes one of `blocks`.
    """

    def __init__(self, composer: Composer, overrides: Sequence[str]) -> None:
        self.composer = composer
        self.hydra = [word for word in overrides if composer.parse(word).is_hydra_override()]
        self.typed = self._axes([word for word in overrides if word not in self.hydra])
        files = product(*(self.typed[key] for key in SPACE_GROUPS if key in self.typed))
        self.blocks = [self._block(chosen) for chosen in files]
        self.size = sum(map(_size, self.blocks))
        axes = [self.typed, *self.blocks]
        self.swept = list({key: 0 for each in axes for key in each if len(each[key]) > 1})
        self._drawn: list[list[int]] | None = None  # for each block, the places of the sample
        for key in filter(self.swept.__contains__, WHOLE_SWEEP_KEYS):
            raise HeliocastError(f"{key} holds for the whole sweep. Give it one value.")

    def __iter__(self) -> Iterator[list[str]]:
        for number, block in enumerate(self.blocks):
            sites, settings = self._parts(block)
            places = range(_size(settings)) if self._drawn is None else self._drawn[number]
            for site in product(*sites.values()):
                for place in places:
                    chosen = dict(zip(sites, site, strict=True)) | _point(settings, place)
                    yield [chosen[key] for key in block]

    def sample(self, count: int, seed: int) -> None:
        """Keep `count` random points, each at all the sites, so that they can be ranked.

        A larger sample with the same seed holds the smaller one, and so reuses its jobs.
        """
        parts = [self._parts(block) for block in self.blocks]
        total = sum(_size(settings) for _, settings in parts)
        if count >= total:
            return
        self._require_limit(count)
        random, places = Random(seed), set[int]()
        while len(places) < count:
            places.add(random.randrange(total))
        self._drawn, self.size, start = [], 0, 0
        for sites, settings in parts:
            end = start + _size(settings)
            self._drawn.append(sorted(place - start for place in places if start <= place < end))
            self.size += _size(sites) * len(self._drawn[-1])
            start = end

    def require_limit(self) -> None:
        self._require_limit(self.size)

    def probes(self) -> Iterator[list[str]]:
        """The first job, and those that differ from it in one value."""
        for block in self.blocks:
            first = {key: words[0] for key, words in block.items()}
            yield list(first.values())
            for key, words in block.items():
                for word in words[: 0 : -(1 + len(words) // MAX_PROBES)]:
                    yield list((first | {key: word}).values())

    def common(self) -> list[str]:
        """The first job's overrides, without a model's keys, which may not suit it."""
        first = [words[0] for key, words in self.blocks[0].items() if not key.startswith("model.")]
        return [*self.hydra, *first]

    def single(self) -> list[str]:
        """The one job of a command without -m, where a search space's lists are left aside."""
        block = self.blocks[0]
        for key in filter(self.typed.__contains__, self.swept):
            raise several_values(key)
        if "model" in self.swept or (self.swept and "grid" in self.typed):
            files = " ".join(block[key][0] for key in SPACE_GROUPS if key in block)
            example = " ".join(block[key][0] for key in self.swept)
            raise HeliocastError(
                f"{files} is a sweep of {self.size:,} jobs. Add -m to run them all, "
                f"or choose one, as with {example}."
            )
        return [words[0] for words in block.values() if len(words) == 1]

    def _require_limit(self, jobs: int) -> None:
        if jobs > MAX_JOBS:
            raise HeliocastError(
                f"That is {jobs:,} jobs, and a sweep's limit is {MAX_JOBS:,}. Give fewer values "
                f"of {', '.join(self.swept)}, or draw some at random, as with sample=100."
            )

    def _parts(self, block: Axes) -> tuple[Axes, Axes]:
        """The axes that choose a site, unless nothing else varies, and the others.

        The data change most slowly, so that each file is read once and soon let go.
        """
        only_sites = all(map(SITE_KEY.fullmatch, self.swept))
        sites = {key: block[key] for key in block if SITE_KEY.fullmatch(key) and not only_sites}
        others = sorted(block, key=lambda key: not key.startswith(("data.", "pv.")))
        return sites, {key: block[key] for key in others if key not in sites}

    def _block(self, files: Sequence[str]) -> Axes:
        listed: dict[str, object] = {}
        if files or any("sweeper" in word for word in self.hydra):
            listed = self.composer.load([*self.hydra, *files]).hydra.sweeper.get("params") or {}
        with explained():
            words = [f"{key}={'null' if value is None else value}" for key, value in listed.items()]
        return self._axes(words) | self.typed | self._axes(files)

    def _axes(self, words: Sequence[str]) -> Axes:
        return {key_and_value(word)[0]: self._values(self.composer.parse(word)) for word in words}

    def _values(self, override: Override) -> list[str]:
        word, key = str(override.input_line), override.key_or_group
        if not override.is_sweep_override():
            return [word]
        if not override.is_discrete_sweep():
            raise HeliocastError(f"{word} is no list of values. Write them as 1,2,3 or range(1,4).")
        with explained():
            values = dict.fromkeys(islice(override.sweep_string_iterator(), MAX_JOBS + 1))
        if not values:
            raise HeliocastError(f"{word} gives no value. Write them as 1,2,3 or range(1,4).")
        if len(values) > MAX_JOBS:
            raise HeliocastError(f"{word} gives too many values. The limit is {MAX_JOBS:,}.")
        if options := self.composer.options(key):
            for value in values:
                if value != "null" and not value.startswith("["):
                    require_choice(key, value.strip("'\""), options)
        return [f"{override.get_key_element()}={value}" for value in values]


def _size(axes: Axes) -> int:
    return prod(map(len, axes.values()))


def _point(axes: Axes, place: int) -> dict[str, str]:
    """The combination at this place in the grid, where the last key changes fastest."""
    point = {}
    for key in reversed(axes):
        place, index = divmod(place, len(axes[key]))
        point[key] = axes[key][index]
    return point
