"""The one exception that users are meant to see."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


class HeliocastError(ValueError):
    """A mistake in the input or the settings. The message names the cause and the fix."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, or with all of them when none is near."""
    choices = sorted(choices)
    spelled_out = re.sub(r"\blr$", "learning_rate", word)
    nearest = get_close_matches(spelled_out, choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(choices)}."


def require_choice(key: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a setting whose value is not among the `choices`, and suggest the nearest."""
    choices = list(choices)
    if value not in choices:
        raise HeliocastError(f"{key}={value} is unknown. {did_you_mean(str(value), choices)}")
