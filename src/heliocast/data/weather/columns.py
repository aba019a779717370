"""Finding the columns of a table of weather forecasts.

`find_times` gives those of the time that is forecast, the run's issue time and the time from which
it was available. `find_variables` gives the GHI's and the other variables'. A column is given by
its position in the table.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from heliocast.core.source import Source
from heliocast.data.read_spec import ReadSpec
from heliocast.data.tables.columns import NoColumnError, find_ghi, find_named, find_time, matching
from heliocast.data.tables.table import Table, kind
from heliocast.data.tables.vocabulary import is_ghi_name, is_time_name, words
from heliocast.data.weather.variables import FILLER, known_as, without_unit

# The names of the time columns. Of the issue time's, the surest come first.
ISSUE_TIME = (
    re.compile(r"\b(issu\w+|init\w*|reftime|reference)\b"),
    re.compile(r"\b((model)?run(time)?|ref|base ?(time|date)|cycle|origin|analysis|cutoff)\b"),
    re.compile(r"\b(created|generated|made)\b"),
)
AVAILABLE_TIME = re.compile(
    r"\b(avail\w*|fetch\w*|received|retrieved|download\w*|publi\w+|deliver\w+)\b"
)
VALID_TIME = re.compile(r"\b(valid|validtime|target)\b")
# Numbers that describe a row, not the weather.
NOT_WEATHER = re.compile(
    r"(forecast )?(lead|step|horizon|fxx|fh|fhour|lat|latitude|lon|lng|longitude|elevation|altitude"
    r"|member|number|unnamed|column|index|id|location|site|station|generationtime|utc offset)"
    r"( (time|id|h|hours?|min|minutes|days|seconds|ms|\d+))*"
)
COORDINATES = {
    "latitude": "latitude",
    "lat": "latitude",
    "longitude": "longitude",
    "lon": "longitude",
    "lng": "longitude",
}
# What Open-Meteo adds to a variable's name: an older run, an ensemble's member, a weather model.
PREVIOUS_DAY = re.compile(r"_previous_day([1-9])")
MEMBER = re.compile(r"_member\d+")
GHI_OF_A_MODEL = re.compile(r"shortwave_radiation(?:_instant)?(_(?!instant|sum|clear)\w+)")
# The forms of a cell that holds a time.
HOUR_CELL = re.compile(r"(?i)([01]?\d|2[0-3])(:?[0-5]\d){0,2}z?")
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d")
SERIAL = re.compile(r"[2-6]\d{4}([.,]\d+)?")  # a spreadsheet's day number
UNIX_OR_PACKED = re.compile(r"\d{8,}(\.0)?|\d(\.\d+)?e\+\d\d", re.IGNORECASE)


@dataclass(frozen=True)
class TimeColumns:
    """The time columns of a table. Each time is one column, a date and a clock time, or absent.

    Attributes:
        valid: The time that is forecast.
        issue: When the run began.
        available: From when the run could be used.
    """

    valid: list[int]
    issue: list[int]
    available: list[int]

    @property
    def all(self) -> list[int]:
        return [*self.valid, *self.issue, *self.available]


def given_issue_time(source: Source) -> str | None:
    """`data.nwp_issue_time`, where that is a time and not a column's name."""
    key = source.nwp_issue_time
    if key and ISO_TIME.match(key):
        return key
    return None


def find_times(table: Table, source: Source) -> TimeColumns:
    """The time columns: those that the keys name, and the others by their own names."""
    valid = [find_named(table, name, "data.nwp_time") for name in source.nwp_time or ()]
    issue_candidates = _issue_time_candidates(table, source, valid)
    available_candidates = _times_named(table, AVAILABLE_TIME, [*valid, *issue_candidates[:1]])
    issue = _with_hour(table, issue_candidates[:1], ISSUE_TIME)
    available = _with_hour(table, available_candidates[:1], [AVAILABLE_TIME])
    if not valid:
        taken = [*issue_candidates, *issue, *available_candidates, *available]
        valid = find_time(_with_hidden(table, taken), ReadSpec.for_weather(source))
    return TimeColumns(valid, issue, available)


def _issue_time_candidates(table: Table, source: Source, valid: list[int]) -> list[int]:
    """The columns that could hold the issue time, the likeliest first."""
    if given_issue_time(source):
        return []
    found = [column for pattern in ISSUE_TIME for column in _times_named(table, pattern, valid)]
    if source.nwp_issue_time:
        return [find_named(table, source.nwp_issue_time, "data.nwp_issue_time"), *found]
    if not found and (named_valid := _times_named(table, VALID_TIME, [])):
        # In tables made from GRIB, `time` is the issue time, and stands beside `valid_time`.
        return _times_named(table, re.compile("^time$"), [*valid, *named_valid])
    return found


def holds_dates(table: Table, columns: list[int]) -> bool:
    """Whether these time columns give a day, and no time of it."""

    def is_date(cell: str) -> bool:
        has_clock = len(re.findall(r"\d", cell)) > len("20240131") or re.search(r"\d:\d", cell)
        return not has_clock and not SERIAL.fullmatch(cell)

    cells = table.cells(columns[0])
    return len(columns) == 1 and bool(cells) and all(map(is_date, cells))


def find_variables(table: Table, times: TimeColumns, source: Source) -> dict[int, dict[str, int]]:
    """The column of each variable, by the name that the variable gets.

    Returns:
        The variables for each N of Open-Meteo's `_previous_dayN`. Any other table has only N = 0.
    """
    wanted_ghi = source.nwp_ghi and PREVIOUS_DAY.sub("", source.nwp_ghi)
    without_days = replace(table, names=[PREVIOUS_DAY.sub("", name) for name in table.names])
    found = {}
    for day, columns in _columns_by_day(table, times, source.nwp_ghi).items():
        one_day = _with_hidden(without_days, set(range(len(table.names))) - set(columns))
        ghi = _find_ghi(one_day, columns, wanted_ghi)
        if ghi is not None:
            found[day] = _variables(one_day, columns, ghi, source.nwp_columns)
    if not found:
        if source.nwp_ghi:
            find_named(table, source.nwp_ghi, "data.nwp_ghi")  # raises if there is no such column
        raise NoColumnError("Found no column of forecast GHI.", "data.nwp_ghi", table)
    return found


def _columns_by_day(table: Table, times: TimeColumns, ghi: str | None) -> dict[int, list[int]]:
    """The columns other than the times, by the N of `_previous_dayN`. The `ghi` may choose an N."""
    by_day: dict[int, list[int]] = defaultdict(list)
    for column, name in enumerate(table.names):
        if column not in times.all:
            by_day[_previous_day(name)].append(column)
    if len(by_day) > 1:
        by_day.pop(0, None)  # these come from the newest run of all, and would leak the future
    chosen = _previous_day(ghi or "")
    if chosen and chosen in by_day:
        return {chosen: by_day[chosen]}
    return by_day


def find_place(table: Table) -> dict[str, int]:
    """The columns of `latitude` and `longitude`, as a table of several places has them."""
    names = [words(without_unit(name)) for name in table.names]
    return {COORDINATES[name]: n for n, name in enumerate(names) if name in COORDINATES}


def is_instant(name: str) -> bool:
    """Whether a column's name says that its values are instants, and not means."""
    return "instant" in words(name).split()


def is_named_as_ghi(name: str) -> bool:
    return known_as(name) == "ghi" or is_ghi_name(name)


def _previous_day(name: str) -> int:
    match = PREVIOUS_DAY.search(name)
    return int(match[1]) if match else 0


def _times_named(table: Table, pattern: re.Pattern[str], taken: list[int]) -> list[int]:
    """The columns of times whose names match `pattern`, other than those `taken`."""

    def holds_times(column: int) -> bool:
        cells = table.cells(column)
        if not cells:  # the first rows are empty, so only the name can tell
            return is_time_name(table.names[column])
        times = [
            cell
            for cell in cells
            if kind(cell) not in ("number", "text", "clock")
            or SERIAL.fullmatch(cell)
            or UNIX_OR_PACKED.fullmatch(cell)
        ]
        return 2 * len(times) > len(cells)

    named = (n for n, name in enumerate(table.names) if pattern.search(words(name)))
    return [n for n in named if n not in taken and holds_times(n)]


def _with_hour(table: Table, date: list[int], patterns: Sequence[re.Pattern[str]]) -> list[int]:
    """A column such as `run_date`, with the `run_hour` beside it."""
    if not date or not holds_dates(table, date):
        return date
    for column, name in enumerate(table.names):
        cells = table.cells(column)
        is_named = any(pattern.search(words(name)) for pattern in patterns)
        is_id = "id" in words(name).split()
        if is_named and not is_id and cells and all(map(HOUR_CELL.fullmatch, cells)):
            return [*date, column]
    return date


def _with_hidden(table: Table, columns: Collection[int]) -> Table:
    """The table with these columns empty and nameless, so that no search finds them."""

    def blank(row: list[str]) -> list[str]:
        return ["" if n in columns else cell for n, cell in enumerate(row)]

    return replace(
        table,
        names=blank(table.names),
        sample=[blank(row) for row in table.sample],
        units=[blank(row) for row in table.units],
    )


def _find_ghi(table: Table, columns: list[int], wanted: str | None) -> int | None:
    """The GHI among these `columns`, or None. Means are preferred to instants."""
    if wanted:
        if not matching(table, wanted):
            return None
        return find_named(table, wanted, "data.nwp_ghi")
    known = [column for column in columns if known_as(table.names[column]) == "ghi"]
    means = [column for column in known if not is_instant(table.names[column])]
    candidates = means or known
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:  # search as among measurements, whose names never say "forecast"
        table = replace(table, names=list(map(_without_filler, table.names)))
    try:
        return find_ghi(table, [])
    except NoColumnError:
        return None


def _without_filler(name: str) -> str:
    if FILLER.search(words(name)):
        return FILLER.sub("", words(name))
    return name


def _variables(
    table: Table, columns: list[int], ghi: int, wanted: tuple[str, ...] | None
) -> dict[str, int]:
    """The columns by their new names. `wanted` is None for all, and empty for GHI alone."""
    of_a_model = GHI_OF_A_MODEL.match(table.names[ghi])
    model_suffix = of_a_model[1] if of_a_model else ""
    variables = {"ghi": ghi}
    for column in columns:
        name = without_unit(table.names[column])
        known = known_as(name.removesuffix(model_suffix))
        # A DNI or DHI is resampled with the GHI's label, so it must be of the same kind.
        if known in ("dni", "dhi") and is_instant(name) != is_instant(table.names[ghi]):
            known = None
        new_name = name
        if known and known not in variables:
            new_name = known
        if wanted is None:
            is_wanted = not NOT_WEATHER.fullmatch(words(name))
        else:
            is_wanted = any(is_called(each, new_name, table.names[column]) for each in wanted)
        if is_wanted and column != ghi:
            variables.setdefault(new_name, column)
    return variables


def is_called(wanted: str, *names: str) -> bool:
    """Whether an entry of `data.nwp_columns` means the variable of these names."""

    def plain(name: str) -> str:
        return words(without_unit(PREVIOUS_DAY.sub("", name)))

    return plain(wanted) in map(plain, names)
