"""Checking users' settings against type annotations, and reading them from text.

pydantic does the checking, and `validate` turns its errors into messages for users. Importing
pydantic takes a tenth of a second, so it is imported only once there is a value to check.
"""

import operator
import re
from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, fields
from functools import cache, reduce
from types import NoneType, UnionType
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Literal,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from heliocast.core.errors import HeliocastError, did_you_mean

if TYPE_CHECKING:
    from pydantic import TypeAdapter


@dataclass(frozen=True)
class Range:
    """The limits of a number, for use as `Annotated[float, Range(above=0, max=1)]`.

    The number lies strictly `above` and `below`, and may equal `min` and `max`. It can be negative
    only if `min` is.
    """

    above: float | None = None
    below: float | None = None
    max: float | None = None
    min: float | None = None

    def __str__(self) -> str:
        if self.min is not None and self.max is not None:
            return f"from {self.min:,.10g} to {self.max:,.10g}"
        limits = {"from": self.min, "above": self.above, "below": self.below, "up to": self.max}
        phrases = [f"{word} {limit:,g}" for word, limit in limits.items() if limit is not None]
        return " and ".join(phrases)


Count = Annotated[int, Range(above=0)]
Positive = Annotated[float, Range(above=0)]
Fraction = Annotated[float, Range(below=1)]
T = TypeVar("T")

TYPE_NAMES = {int: "a whole number", float: "a number", bool: "true or false", NoneType: "null"}


def build(kind: type[T], settings: Mapping[str, Any], section: str, **given: Any) -> T:
    """Make a dataclass from users' settings, each checked against its field's annotation.

    Args:
        kind: The dataclass.
        settings: The user's values, by field name.
        section: What messages put before a field's name, such as `model`.
        given: Fields that the program fills. They are not checked, and users cannot set them.
    """
    annotations = _annotations(kind)  # type: ignore[arg-type]
    settable = {
        field.name: field
        for field in fields(kind)  # type: ignore[arg-type]
        if field.init and field.name not in given
    }
    for name, value in settings.items():
        if name not in settable:
            raise HeliocastError(f"{section}.{name} is not a key. {did_you_mean(name, settable)}")
        if not _is_default(value, settable[name]):
            check(f"{section}.{name}", value, annotations[name])
    for name, field in settable.items():
        is_required = field.default is MISSING and field.default_factory is MISSING
        if is_required and name not in settings:
            raise HeliocastError(f"{section}.{name} has no value. Set it in the YAML file.")
    return kind(**settings, **given)


def check(key: str, value: Any, annotation: Any) -> None:
    """Refuse a value that is not of the annotated type. Text does not pass for a number."""
    validate(key, value, annotation)


def validate(
    key: str, value: Any, annotation: Any, *, text: str | None = None, advice: str = ""
) -> Any:
    """The value as the annotated type, or an error that says what the key takes.

    Args:
        key: The key's full name, for the message.
        value: What the user gave.
        annotation: The type. An `int` or a `float` must be finite, and by default not negative.
        text: The value as text, if it is to be parsed, as "48.1" or "yes" are.
        advice: A sentence to end the message with.
    """
    from pydantic import ValidationError

    adapter = _adapter(annotation)
    try:
        if text is None:
            return adapter.validate_python(value, strict=True)
        return adapter.validate_python(text.strip())
    except ValidationError:
        # pydantic names only the limit that was broken. The user needs the whole rule.
        message = f"{key}={value} is not valid. Give {_describe(annotation)}. {advice}"
        raise HeliocastError(message.strip()) from None


def parse_number(
    key: str, value: Any, bounds: tuple[float, float], text: str, advice: str = ""
) -> float:
    """The number in `text`, which may have a decimal comma or a typographic minus sign.

    `bounds` are its lowest and highest values. The other arguments are those of `validate`.
    """
    lowest, highest = bounds
    annotation = Annotated[float, Range(min=lowest, max=highest)]
    plain = text.replace("−", "-").replace(",", ".")
    return validate(key, value, annotation, text=plain, advice=advice)


def split_list(text: str, separator: str = ",") -> list[str]:
    """The items of a list, given the text between its brackets.

    An item in single or double quotes may hold the separator, and a doubled quote for a quote.
    """
    if not text.strip():
        return []
    in_quotes = r""""(?:[^"]|"")*"|'(?:[^']|'')*'"""
    pattern = rf"{separator}\s*(?:({in_quotes})\s*(?={separator}|\Z)|([^{separator}]*))"
    items = []
    for quoted, bare in re.findall(pattern, separator + text):
        if quoted:
            quote = quoted[0]
            items.append(quoted[1:-1].replace(2 * quote, quote))
        else:
            items.append(bare.strip())
    return items


def parse_names(text: str) -> list[str]:
    """The names in `[a,b]`. Text without brackets is one name, whatever commas it holds."""
    if text.startswith("[") and text.endswith("]"):
        return [name for name in split_list(text[1:-1]) if name]
    return [text]


def tuples(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A frozen dataclass's fields from JSON, which has turned its tuples into lists."""
    return {key: tuple(each) if isinstance(each, list) else each for key, each in fields.items()}


@cache
def _annotations(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _is_default(value: Any, field: Field[Any]) -> bool:
    """Whether the value is the field's own default, which needs no check."""
    default = field.default
    if field.default_factory is not MISSING:
        default = field.default_factory()
    return type(value) is type(default) and repr(value) == repr(default)


def _adapter(annotation: Any) -> "TypeAdapter[Any]":
    """pydantic's validator. It is cached, as building one takes half a millisecond."""
    try:
        return _cached_adapter(annotation)
    except TypeError:  # a user's annotation holds something that cannot be hashed
        return _cached_adapter.__wrapped__(annotation)


@cache
def _cached_adapter(annotation: Any) -> "TypeAdapter[Any]":
    from pydantic import TypeAdapter

    return TypeAdapter(_for_pydantic(annotation))


def _for_pydantic(annotation: Any) -> Any:
    """The annotation with its numbers' limits in pydantic's terms.

    A type that YAML cannot express, such as a tuple or a class, takes any value.
    """
    from pydantic import Field

    origin = get_origin(annotation)
    parts = get_args(annotation)
    if origin in (Union, UnionType):
        return reduce(operator.or_, map(_for_pydantic, parts))
    if origin is list and parts:
        return list[_for_pydantic(parts[0])]  # type: ignore[misc]
    if origin is Literal or annotation in (bool, str, NoneType):
        return annotation
    base, limits = _split_range(annotation)
    if base in (int, float):
        constraints = Field(ge=limits.min or 0, gt=limits.above, lt=limits.below, le=limits.max)
        if base is float:
            return Annotated[float, constraints, Field(allow_inf_nan=False)]
        return Annotated[int, constraints]
    if origin is Annotated:
        return _for_pydantic(base)
    return Any


def _describe(annotation: Any) -> str:
    """What an annotation takes, in words that follow "Give"."""
    origin = get_origin(annotation)
    parts = get_args(annotation)
    if origin in (Union, UnionType):
        return ", or ".join(map(_describe, parts))
    if origin is Literal:
        return " or ".join(map(str, parts))
    if origin is list and parts:
        return f"a list in brackets, each item {_describe(parts[0])}"
    base, limits = _split_range(annotation)
    if base in (int, float):
        return f"{TYPE_NAMES[base]} {str(limits) or 'that is not negative'}"
    if origin is Annotated:
        return _describe(base)
    return TYPE_NAMES.get(base, "text")


def _split_range(annotation: Any) -> tuple[Any, Range]:
    """The type inside `Annotated`, and its limits. Several ranges are merged into one."""
    if get_origin(annotation) is not Annotated:
        return annotation, Range()
    base, *notes = get_args(annotation)
    limits: dict[str, float] = {}
    for note in notes:
        if isinstance(note, Range):
            limits |= {name: limit for name, limit in vars(note).items() if limit is not None}
    return base, Range(**limits)
