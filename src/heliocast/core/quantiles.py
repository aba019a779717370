"""The names of quantile columns: level 0.1 is `q10`, and 0.025 is `q2.5`."""

import re
from collections.abc import Iterable


def quantile_column(level: float) -> str:
    """The column name for a level between 0 and 1."""
    return "q" + f"{100 * level:.8f}".rstrip("0").rstrip(".")


def quantile_levels(columns: Iterable[object]) -> dict[str, float]:
    """The quantile columns among `columns`, with their levels, from lowest to highest."""
    names = [str(name) for name in columns if re.fullmatch(r"q\d\d?(\.\d+)?", str(name))]
    levels = {name: round(float(name[1:]) / 100, 10) for name in names}
    return {name: levels[name] for name in sorted(names, key=levels.__getitem__) if levels[name]}
