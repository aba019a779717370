"""Building a dataclass from users' settings, checked against its annotations."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from heliocast.core.errors import HeliocastError, did_you_mean


@dataclass(frozen=True)
class Range:
    """The limits of a number: it lies strictly `above` and `below`, and may equal `max`."""

    above: float | None = None
    below: float | None = None
    max: float | None = None

    def __contains__(self, value: float) -> bool:
        return (
            (self.above is None or value > self.above)
            and (self.below is None or value < self.below)
            and (self.max is None or value <= self.max)
        )

    def __str__(self) -> str:
        limits = {"above": self.above, "below": self.below, "up to": self.max}
        return " and ".join(
            f"{word} {each:,g}" for word, each in limits.items() if each is not None
        )


Count = Annotated[int, Range(above=0)]
Positive = Annotated[float, Range(above=0)]
Fraction = Annotated[float, Range(below=1)]
T = TypeVar("T")

WORDS = {int: "a whole number", float: "a number", bool: "true or false", NoneType: "null"}


def build(kind: type[T], settings: Mapping[str, Any], section: str, **given: Any) -> T:
    """`kind(**settings, **given)`, or an error that names the `section.key` at fault."""
    hints = _hints(kind)  # type: ignore[arg-type]
    required = {
        field.name: field.default is MISSING and field.default_factory is MISSING
        for field in fields(kind)  # type: ignore[arg-type]
        if field.init and field.name not in given
    }
    for key in settings:
        if key not in required:
            raise HeliocastError(f"{section}.{key} is not a key. {did_you_mean(key, required)}")
        check(f"{section}.{key}", settings[key], hints[key])
    if absent := [key for key, needed in required.items() if needed and key not in settings]:
        raise HeliocastError(f"{section}.{absent[0]} has no value. Set it in the YAML file.")
    return kind(**settings, **given)


def check(key: str, value: Any, hint: Any) -> None:
    if not _fits(value, hint):
        raise HeliocastError(f"{key}={value} is not valid. Give {_describe(hint)}.")


def tuples(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A frozen dataclass's fields from JSON, which has turned its tuples into lists."""
    return {key: tuple(each) if isinstance(each, list) else each for key, each in fields.items()}


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _fits(value: Any, hint: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if origin is Literal:
        return value in parts
    if origin is list:
        return isinstance(value, list) and all(_fits(item, parts[0]) for item in value)
    if origin is Annotated:
        return _fits(value, parts[0]) and all(value in each for each in _ranges(parts))
    if hint in (int, float):
        return type(value) in (int, hint) and math.isfinite(value) and value >= 0
    return isinstance(value, hint) if hint in (bool, str, NoneType) else True


def _describe(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return ", or ".join(map(_describe, parts))
    if origin is Literal:
        return " or ".join(map(str, parts))
    if origin is list:
        return f"a list in brackets, each item {_describe(parts[0])}"
    if origin is Annotated:
        return " ".join([WORDS.get(parts[0], "text"), *map(str, _ranges(parts))])
    return WORDS.get(hint, "text") + (" that is not negative" if hint in (int, float) else "")


def _ranges(annotations: tuple[Any, ...]) -> list[Range]:
    return [each for each in annotations if isinstance(each, Range)]
