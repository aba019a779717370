"""The jobs that a command's overrides describe, counted and listed without being held."""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from math import prod

from hydra.core.override_parser.types import Override

from heliocast.core.errors import HeliocastError, require_choice
from heliocast.training.config import Composer, explained, key_and_value

MOST_JOBS = 1_000_000
MOST_PROBES = 30  # of each key's values
# The groups whose files may list a search space, in `hydra.sweeper.params`.
SPACES = ("experiment", "grid")

Axes = dict[str, list[str]]  # for each key, an override for each of its values


class Grid:
    """Every combination of the typed values and the chosen search spaces. Typed values win."""

    def __init__(self, composer: Composer, overrides: Sequence[str]) -> None:
        self.composer = composer
        self.hydra = [word for word in overrides if composer.parse(word).is_hydra_override()]
        self.typed = self._axes([word for word in overrides if word not in self.hydra])
        spaces = product(*(self.typed[key] for key in SPACES if key in self.typed))
        self.blocks = [self._block(chosen) for chosen in spaces]
        self.size = sum(prod(map(len, block.values())) for block in self.blocks)
        axes = [self.typed, *self.blocks]
        self.swept = list({key: 0 for each in axes for key in each if len(each[key]) > 1})

    def __iter__(self) -> Iterator[list[str]]:
        for block in self.blocks:
            # The data change most slowly, so that each file is read once and soon let go.
            keys = sorted(block, key=lambda key: not key.startswith("data."))
            for words in product(*(block[key] for key in keys)):
                chosen = dict(zip(keys, words, strict=True))
                yield [chosen[key] for key in block]

    def require_limit(self) -> None:
        if self.size > MOST_JOBS:
            raise HeliocastError(
                f"That is at least {self.size:,} jobs, and a sweep's limit is {MOST_JOBS:,}. "
                f"Give fewer values of {', '.join(self.swept)}."
            )

    def probes(self) -> Iterator[list[str]]:
        """The first job, and those that differ from it in one value."""
        for block in self.blocks:
            first = {key: words[0] for key, words in block.items()}
            yield list(first.values())
            for key, words in block.items():
                for word in words[: 0 : -(1 + len(words) // MOST_PROBES)]:
                    yield list((first | {key: word}).values())

    def common(self) -> list[str]:
        """The first job's overrides, without a model's keys, which may not suit it."""
        first = [words[0] for key, words in self.blocks[0].items() if not key.startswith("model.")]
        return [*self.hydra, *first]

    def single(self) -> list[str]:
        """The one job of a command without -m, where a search space's lists are left aside."""
        block = self.blocks[0]
        listed = [key for key in self.swept if key in self.typed]
        if listed:
            raise HeliocastError(f"{listed[0]} has several values. Add -m to sweep over them.")
        if "model" in self.swept or (self.swept and "grid" in self.typed):
            space = " ".join(block[key][0] for key in SPACES if key in block)
            example = " ".join(block[key][0] for key in self.swept)
            raise HeliocastError(
                f"{space} is a sweep of {self.size:,} jobs. Add -m to run them all, "
                f"or choose one, as with {example}."
            )
        return [words[0] for words in block.values() if len(words) == 1]

    def _block(self, spaces: Sequence[str]) -> Axes:
        listed: dict[str, object] = {}
        if spaces or self.hydra:
            listed = self.composer.load([*self.hydra, *spaces]).hydra.sweeper.get("params") or {}
        with explained():
            words = [f"{key}={'null' if value is None else value}" for key, value in listed.items()]
        return self._axes(words) | self.typed | self._axes(spaces)

    def _axes(self, words: Sequence[str]) -> Axes:
        return {key_and_value(word)[0]: self._values(self.composer.parse(word)) for word in words}

    def _values(self, override: Override) -> list[str]:
        word, key = str(override.input_line), override.key_or_group
        if not override.is_sweep_override():
            return [word]
        options = self.composer.loader.get_group_options(key)
        if not override.is_discrete_sweep():
            raise HeliocastError(f"{word} is no list of values. Write them as 1,2,3 or range(1,4).")
        with explained():
            values = dict.fromkeys(islice(override.sweep_string_iterator(), MOST_JOBS + 1))
        if not values:
            raise HeliocastError(f"{word} gives no value. Write them as 1,2,3 or range(1,4).")
        for value in values if options else ():
            if value != "null":
                require_choice(key, value.strip("'\""), options)
        return [f"{override.get_key_element()}={value}" for value in values]
