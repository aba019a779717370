"""A sweep's search space: every combination of the values that its overrides list.

`model=lstm,ar seed=range(3)` is a grid of two axes and six jobs. A grid may have a million jobs, so
they are counted, sampled and listed without being held in memory.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from math import prod
from random import Random

from hydra.core.override_parser.types import Override

from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.keys import SITE_KEY
from heliocast.training.hydra.compose import Composer, explained, several_values
from heliocast.training.hydra.job import key_and_value

MAX_JOBS = 1_000_000
MAX_PROBES = 30  # values of each key that are tried before the sweep starts
# The groups whose files may list a search space, in `hydra.sweeper.params`.
SPACE_GROUPS = ("experiment", "grid")
WHOLE_SWEEP_KEYS = ("sample", "score.rank_by")

# A grid: for each key, an override for each of its values, as {"seed": ["seed=0", "seed=1"]}.
Axes = dict[str, list[str]]


class SearchSpace:
    """Every combination of the values on the command line and in the chosen YAML files.

    The command line wins where both give a key. Iterating gives each job's overrides.

    Attributes:
        hydra_words: The overrides that set up Hydra itself, such as its launcher.
        typed: The axes of the command line's other overrides.
        blocks: All the axes, once for each choice of files, as by `experiment=` and `grid=`.
        size: The number of jobs.
        swept: The keys that have more than one value.
    """

    def __init__(self, composer: Composer, overrides: Sequence[str]) -> None:
        self.composer = composer
        self.hydra_words = [word for word in overrides if composer.parse(word).is_hydra_override()]
        self.typed = self._axes([word for word in overrides if word not in self.hydra_words])
        file_axes = [self.typed[key] for key in SPACE_GROUPS if key in self.typed]
        self.blocks = [self._block(files) for files in product(*file_axes)]
        self.size = sum(map(_size, self.blocks))
        swept = [key for axes in (self.typed, *self.blocks) for key in axes if len(axes[key]) > 1]
        self.swept = list(dict.fromkeys(swept))
        self._sampled: list[list[int]] | None = None  # for each block, the indices that were drawn
        for key in WHOLE_SWEEP_KEYS:
            if key in self.swept:
                raise HeliocastError(f"{key} holds for the whole sweep. Give it one value.")

    def __iter__(self) -> Iterator[list[str]]:
        for number, block in enumerate(self.blocks):
            sites, settings = self._sites_and_settings(block)
            indices: Sequence[int] = range(_size(settings))
            if self._sampled is not None:
                indices = self._sampled[number]
            for site in product(*sites.values()):
                for index in indices:
                    chosen = dict(zip(sites, site, strict=True)) | _point(settings, index)
                    yield [chosen[key] for key in block]

    def sample(self, count: int, seed: int) -> None:
        """Keep `count` random combinations of settings. Each runs at every site, to rank fairly.

        A larger sample with the same seed holds the smaller one, and so reuses its jobs.
        """
        parts = [self._sites_and_settings(block) for block in self.blocks]
        total = sum(_size(settings) for _, settings in parts)
        if count >= total:
            return
        self._require_limit(count)
        random = Random(seed)
        drawn: set[int] = set()  # indices that run through the blocks, one after another
        while len(drawn) < count:
            drawn.add(random.randrange(total))
        self._sampled = []
        self.size = 0
        start = 0
        for sites, settings in parts:
            end = start + _size(settings)
            in_block = sorted(index - start for index in drawn if start <= index < end)
            self._sampled.append(in_block)
            self.size += _size(sites) * len(in_block)
            start = end

    def require_limit(self) -> None:
        """Refuse a sweep of more than `MAX_JOBS`."""
        self._require_limit(self.size)

    def probes(self) -> Iterator[list[str]]:
        """Jobs to try before the sweep: the first, and some that differ from it in one value."""
        for block in self.blocks:
            first = {key: words[0] for key, words in block.items()}
            yield list(first.values())
            for key, words in block.items():
                stride = 1 + len(words) // MAX_PROBES
                for word in words[:0:-stride]:  # from the last value back to the second
                    yield list((first | {key: word}).values())

    def common(self) -> list[str]:
        """Overrides to read the whole sweep's settings with: the first job's, without `model.*`.

        Those are left out because the first job's model may lack them.
        """
        first = [words[0] for key, words in self.blocks[0].items() if not key.startswith("model.")]
        return [*self.hydra_words, *first]

    def single(self) -> list[str]:
        """The overrides of a command without -m, which runs one job.

        An experiment's own lists of settings are ignored. Lists on the command line, several
        models, or a `grid=` that lists values are refused.
        """
        block = self.blocks[0]
        for key in self.swept:
            if key in self.typed:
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

    def _sites_and_settings(self, block: Axes) -> tuple[Axes, Axes]:
        """The axes that choose a site, and the others. If only sites vary, they count as settings.

        The data's axes come first and so change most slowly: each file is read once and let go.
        """
        sites = {}
        if not all(map(SITE_KEY.fullmatch, self.swept)):
            sites = {key: words for key, words in block.items() if SITE_KEY.fullmatch(key)}
        data_first = sorted(block, key=lambda key: not key.startswith(("data.", "pv.")))
        return sites, {key: block[key] for key in data_first if key not in sites}

    def _block(self, files: Sequence[str]) -> Axes:
        """The grid for one choice of files, such as `experiment=lauret grid=lstm`."""
        listed: dict[str, object] = {}
        if files or any("sweeper" in word for word in self.hydra_words):
            hydra = self.composer.hydra_node([*self.hydra_words, *files])
            listed = hydra.sweeper.get("params") or {}
        with explained():
            words = [f"{key}={'null' if value is None else value}" for key, value in listed.items()]
        return self._axes(words) | self.typed | self._axes(files)

    def _axes(self, words: Sequence[str]) -> Axes:
        return {key_and_value(word)[0]: self._values(self.composer.parse(word)) for word in words}

    def _values(self, override: Override) -> list[str]:
        """An override for each value: `seed=0,1` gives `seed=0` and `seed=1`."""
        word = str(override.input_line)
        key = override.key_or_group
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


def _point(axes: Axes, index: int) -> dict[str, str]:
    """The combination with this index in the grid, where the last key changes fastest."""
    point = {}
    for key in reversed(axes):
        index, position = divmod(index, len(axes[key]))
        point[key] = axes[key][position]
    return point
