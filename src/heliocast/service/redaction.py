"""Messages for HTTP replies, without the server's paths."""

import re
from collections.abc import Iterable
from pathlib import Path

HIDDEN = "[file]"
END = r"""(?:[^\s'"]*[^\s'".,:;)])?"""  # the rest of a word, without the sentence's punctuation
ABSOLUTE = r"(?<![\w/:°²)\]<])(?:[A-Za-z]:\\|\\\\|~?/)[\w.]"


class Redactor:
    """Hides every absolute path. The known ones may also hold spaces, or be relative."""

    def __init__(self, known: Iterable[str | Path | None]) -> None:
        paths = [Path(path) for path in known if path]
        absolute = [path.expanduser().absolute() for path in paths]
        whole = {str(each) for path in absolute for each in (path, *path.parents[:-1])}
        # A bare word such as `model` would also match in a sentence.
        whole |= {str(path) for path in paths if path.suffix or len(path.parts) > 1}
        whole |= {path.name for path in paths if path.suffix}
        longest_first = map(re.escape, sorted(whole, key=len, reverse=True))
        starts = "|".join([*(rf"(?<!\w){each}" for each in longest_first), ABSOLUTE])
        self._pattern = re.compile(f"(?:{starts}){END}")

    def __call__(self, message: str) -> str:
        return self._pattern.sub(HIDDEN, message)
