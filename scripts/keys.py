"""Write docs/keys.md from the declared keys and the files in conf/: `python scripts/keys.py`."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from heliocast.cli.train import GROUP_KEYS, HYDRA_KEYS
from heliocast.core.keys import RUN_KEYS, SPLIT_KEYS, TASK_KEYS, Key
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS
from heliocast.training.hydra.defaults import CONFIG_DIR, options, read_yaml, shared_defaults

PAGE = Path(__file__).resolve().parents[1] / "docs/keys.md"
INTRODUCTION = """\
# All keys

These are the keys of `heliocast train`, each typed as `key=value`. `inspect` and `predict` take the
same `data.*` keys, and `heliocast COMMAND --help` lists a command's own. Durations carry a unit, as
in `15min`, `3h` and `30d`. A list is written in brackets, and `null` unsets a key.

`python scripts/keys.py` writes this page from the code and `conf/`, and a test keeps it current.
"""
SECTIONS: dict[str, tuple[str, Mapping[str, Key | str]]] = {
    "Config groups": ("Each chooses a file in the folder of its name.", GROUP_KEYS),
    "Data": ("See [Data](data.md) and [Weather forecasts](weather.md).", DATA_KEYS),
    "Plant": ("See [Power](power.md).", PV_KEYS),
    "Forecast": ("See [Training](training.md).", TASK_KEYS),
    "Split": ("See [Training](training.md).", SPLIT_KEYS),
    "Run": ("See [Sweeps](sweeps.md) and [Scores](scores.md).", RUN_KEYS),
    "Hydra and Lightning": ("See [Sweeps](sweeps.md).", HYDRA_KEYS),
}


def page() -> str:
    parts = [INTRODUCTION]
    for title, (remark, keys) in SECTIONS.items():
        table = _table(["Key", "Meaning", "Default"], map(_row, keys, keys.values()))
        parts.append(f"## {title}\n\n{remark}\n\n{table}\n")
    shared = _table(
        ["Key", "Default"],
        ([f"`model.{key}`", _code(value)] for key, value in shared_defaults().items()),
    )
    parts.append(
        "## Models\n\n[Models](models.md) says what each key means. Every model has these keys, "
        "and a blend such as `best`\nhands them to its members when you or an experiment set "
        f"them.\n\n{shared}\n\nEach model's own keys and defaults follow. They too take the "
        f"prefix `model.`.\n\n{_table(['Model', 'Defaults'], _models())}\n"
    )
    return "\n".join(parts)


def _row(name: str, key: Key | str) -> list[str]:
    meaning, _, default = (key.meaning if isinstance(key, Key) else key).partition(" (default: ")
    return [f"`{name}`", meaning, default.removesuffix(")")]


def _models() -> Iterator[list[str]]:
    for name in options("model"):
        keys = read_yaml(CONFIG_DIR / f"model/{name}.yaml")
        words = [f"`{key}={_typed(value)}`" for key, value in keys.items() if key != "kind"]
        yield [f"`{name}`", " ".join(words)]


def _typed(value: Any) -> str:
    return json.dumps(value, separators=(",", ":")).replace('"', "")


def _code(value: Any) -> str:
    return f"`{_typed(value)}`"


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join([f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *lines])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="")
