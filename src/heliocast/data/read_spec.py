"""How one table is to be read: its columns, time zone, label, unit and date order.

The label says whether a timestamp marks the start, the middle or the end of its interval.

Each setting can come from four places. The first that gives it wins:

1. a key that the user has "typed": given on the command line, in a site table or from Python;
2. the file's header, where it says something other than the training file's did;
3. the setting that a model saved at training;
4. what the file itself states, or what is detected in it.

`ReadSpec.for_measurements` gathers the typed and saved settings, and `ReadSpec.resolved` weighs
them against the file.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from heliocast.core.plant import Plant
from heliocast.core.source import Source
from heliocast.data.findings import Findings
from heliocast.data.site_data import Layout, Station

# What a table's header can state: its `timezone`, `label` and `unit`, each None if it does not.
Statements = Mapping[str, str | None]


@dataclass(frozen=True)
class KeyNames:
    """The keys that set each thing for one kind of table, so that a message names the right one."""

    path: str
    time: str
    ghi: str
    timezone: str
    label: str
    unit: str
    where: str
    date_order: str = "data.date_order"
    # The words with which the checks against the sun speak of such a table.
    scale: str | None = "data.scale"
    ignore_offset: str = "data.ignore_offset=true"
    adjective: str = "measured"
    origin: str = "the sensor"
    clock: str = "the logger"
    tilt_advice: str = (
        "The sensor seems tilted, or reads too high. GHI is measured on a horizontal plane: "
        "check data.ghi and data.scale."
    )


MEASUREMENT_KEYS = KeyNames(
    path="data.path",
    time="data.time",
    ghi="data.ghi",
    timezone="data.timezone",
    label="data.label",
    unit="data.unit",
    where="data.where",
)
WEATHER_KEYS = KeyNames(
    path="data.nwp",
    time="data.nwp_time",
    ghi="data.nwp_ghi",
    timezone="data.nwp_timezone",
    label="data.nwp_label",
    unit="data.nwp_unit",
    where="data.nwp_where",
    scale=None,
    ignore_offset="timestamps without offsets",
    adjective="forecast",
    origin="the file",
    clock="the file",
    tilt_advice=(
        "The runs seem to be for a tilted plane, or too high. They must give the irradiance on a "
        "horizontal plane: check data.nwp_ghi and data.nwp_unit."
    ),
)


@dataclass(frozen=True)
class ReadSpec:
    """The settings for one table. They mean what the `data.*` keys of the same names do.

    A setting is None until something has given it.

    Attributes:
        keys: The names of those keys, for messages.
        typed: The settings that the user has typed, as opposed to saved or detected ones.
        saved_layout: What the training file turned out to be, if a model is reading the table.
        saved_column: The name of the training file's GHI or power column.
        is_part_of_sum: Whether this is one of several meters, which may lie in different files.
    """

    keys: KeyNames = MEASUREMENT_KEYS
    typed: frozenset[str] = frozenset()
    saved_layout: Layout | None = None
    saved_column: str | None = None
    is_part_of_sum: bool = False

    # The columns and rows.
    time: tuple[str, ...] | None = None
    ghi: str | None = None
    power: str | None = None
    clear_sky: str | None = None
    past: tuple[str, ...] | None = None
    curtailed: str | None = None
    where: str | None = None
    # The timestamps.
    timezone: str | None = None
    ignore_offset: bool | None = None
    date_order: str | None = None
    label: str | None = None
    step: str | None = None
    # The values.
    unit: str | None = None
    scale: float | None = None
    counter: bool | None = None
    # The site, which a header may give, and against which the values are checked.
    latitude: float | None = None
    longitude: float | None = None
    altitude: float | None = None
    local_timezone: str | None = None
    pv: Plant = field(default_factory=Plant)

    @classmethod
    def for_measurements(cls, source: Source, saved: Station | None = None) -> Self:
        """The typed settings, and for the others those that a model has `saved`."""
        typed = frozenset(name for name in SETTINGS if getattr(source, name) is not None)
        if saved is None:
            return cls(typed=typed, **settings_of(source))
        column = saved.source.power or saved.source.ghi
        return cls(
            typed=typed,
            saved_layout=saved.layout,
            saved_column=None if saved.layout.meters else column,
            **settings_of(source.over(saved.source)),
        )

    @classmethod
    def for_weather(cls, source: Source) -> Self:
        """The settings for a table of weather forecasts, from the `data.nwp_*` keys."""
        settings: dict[str, Any] = {
            "time": source.nwp_time,
            "ghi": source.nwp_ghi,
            "timezone": source.nwp_timezone,
            "label": source.nwp_label,
            "unit": source.nwp_unit,
            "date_order": source.date_order,
        }
        typed = frozenset(name for name, value in settings.items() if value is not None)
        return cls(keys=WEATHER_KEYS, typed=typed, **settings)

    def resolved(self, stated: Statements, findings: Findings | None = None) -> Self:
        """These settings, weighed against what the table's header has `stated`.

        Args:
            findings: Receives a warning or a note where a typed key contradicts the header.
        """
        chosen: dict[str, Any] = {}
        for name, in_header in stated.items():
            if in_header is None:
                continue
            given = getattr(self, name)
            is_news = self.saved_layout is None or self.saved_layout.stated[name] != in_header
            if given is None or (is_news and name not in self.typed):
                chosen[name] = in_header
            elif findings and is_news and not _mean_the_same(name, given, in_header):
                # Providers often get the label wrong, so overruling one is no cause for doubt.
                tell = findings.note if name == "label" else findings.warn
                key = getattr(self.keys, name)
                tell(f"{key}={given} is used as given, though the file suggests {in_header}.")
        return replace(self, **chosen)

    def without(self, *names: str) -> Self:
        """With these settings left open, wherever they came from."""
        unset: dict[str, Any] = dict.fromkeys(names)
        return replace(self, typed=self.typed.difference(names), **unset)


# The settings that a `ReadSpec` shares with a `Source`.
SETTINGS = tuple(each.name for each in fields(ReadSpec) if each.name in vars(Source()))


def settings_of(record: Source | ReadSpec) -> dict[str, Any]:
    return {name: getattr(record, name) for name in SETTINGS}


def _mean_the_same(name: str, given: str, stated: str) -> bool:
    """Whether two values of a setting agree. Zones agree if they have the same offsets from UTC."""
    # Imported here, because the table reader itself needs this module.
    from heliocast.data.tables.timestamps import offsets

    if name == "timezone":
        return set(offsets(stated).values()) == set(offsets(given).values())
    return stated == given
