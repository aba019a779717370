"""Users' settings, checked against annotations."""

from dataclasses import dataclass
from typing import Annotated, Literal

import pytest

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Fraction, Positive, Range, build, check, parse_names


@pytest.mark.parametrize(
    ("annotation", "good", "bad", "rule"),
    [
        (int, [0], [-1, 1.0, True, "1", None], "a whole number that is not negative"),
        (float, [0, 1.5], [-0.1, float("inf"), float("nan"), True, "1"], "a number that is not"),
        (Fraction, [0, 0.5], [1, -0.1], "a number below 1"),
        (Annotated[Count, Range(max=3)], [1, 3], [0, 4], "a whole number above 0 and up to 3"),
        (Count | Literal["auto"], [1, "auto"], [0, "all", [1]], "a whole number above 0, or auto"),
        (list[Positive] | None, [None, [1, 0.5]], [1, [0]], "a list in brackets, each item a"),
        (bool, [False], [0, "true"], "true or false"),
        (Annotated[str, []], ["a"], [1], "text"),
        (tuple[int, ...] | None, [[1, 2], None], [], ""),
    ],
)
def test_a_refusal_gives_the_whole_rule(annotation, good, bad, rule):
    for value in good:
        check("key", value, annotation)
    for value in bad:
        with pytest.raises(HeliocastError, match=f"key=.* is not valid. Give {rule}"):
            check("key", value, annotation)


def test_a_value_that_only_equals_the_default_is_checked():
    @dataclass
    class Settings:
        layers: int = 1

    with pytest.raises(HeliocastError, match=r"model\.layers=True"):
        build(Settings, {"layers": True}, "model")


def test_names_may_be_quoted_in_either_way():
    assert parse_names("""[a b, "c, 'd'" ,'e,f',it's,"g""h",]""") == [
        *("a b", "c, 'd'", "e,f", "it's", 'g"h')
    ]
    assert parse_names("a,b") == ["a,b"]
