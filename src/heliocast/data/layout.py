"""What a file turned out to be."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Layout:
    """What reading learned of a file, so that a later and shorter one is read in the same way.

    It is saved with a model, so every field is plain JSON, and a new one needs a default.

    Attributes:
        format: The provider's name.
        stated: The timezone, label and unit that the file itself gave, or None for each.
        decimal: The decimal mark, where the numbers showed one.
        packed_clock: Whether clock times are written as 1430.
        own_step, own_phase: The file's intervals and their offset from midnight UTC, in seconds.
        categories: The values of each categorical `data.past` column.
        minute_clock: Whether clock times are minutes after midnight.
        columns: The file's name for `value`, `clear_sky` and each `past:NAME`.
        sampling: `regular` if each row is an interval, `irregular` if rows come at any time, and
            `mixed` if there are rows of both kinds.
    """

    format: str
    stated: dict[str, str | None]
    decimal: str | None
    packed_clock: bool
    own_step: int = 0
    own_phase: int = 0
    categories: dict[str, list[str]] = field(default_factory=dict)
    minute_clock: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    sampling: str = "regular"
