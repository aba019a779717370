"""What the user asked for: the `data.*` and `pv.*` keys of one site."""

from dataclasses import dataclass, field, replace

from heliocast.core.keys import Key, key, keys_of
from heliocast.core.plant import Plant

OR_COARSER = "+"  # `data.step=15min+` means 15 minutes, or the next step that the data can fill


@dataclass(frozen=True)
class Source:
    """Where a site's measurements and weather forecasts are, and how to read them.

    It holds the keys as the user gave them, and reading never changes it. `None` means that a key
    was not given. Every field is plain JSON, because a saved model keeps its settings in this form.
    The first field, `name`, is the site's name.
    """

    name: str | None = None
    path: str | None = key("a file, a folder or a glob (default: the demo data)", "name")
    latitude: float | None = key(
        "degrees north (default: from the file's header)", "number", bounds=(-90, 90)
    )
    longitude: float | None = key(
        "degrees east, so negative in the Americas (default: from the header)",
        "number",
        bounds=(-180, 180),
    )
    altitude: float | None = key(
        "metres above sea level (default: from the header, else looked up)",
        "number",
        bounds=(-500, 9000),
    )
    timezone: str | None = key("the zone of timestamps without an offset: Europe/Berlin, UTC-06:00")
    ignore_offset: bool | None = key(
        "true if the timestamps' own offset is wrong: they are read in data.timezone", "flag"
    )
    local_timezone: str | None = key("the zone of local days and clock hours")
    label: str | None = key(
        "the point of its interval that a timestamp names: start, middle or end"
    )
    time: tuple[str, ...] | None = key(
        "the time column, or several as [date,time] (default: found)", "name", many=True
    )
    date_order: str | None = key("dmy, mdy or ymd, where dates such as 01/02/2024 leave it open")
    ghi: str | None = key(
        "the GHI column, by its name or a fragment of it (default: found)", "name"
    )
    power: str | None = key(
        "a meter's column, to forecast in place of GHI; [a,b] adds several up", "name"
    )
    unit: str | None = key("that column's unit, such as W/m2, Wh/m2, MJ/m2, W, kW or kWh")
    scale: float | None = key(
        "a calibration factor; -1 for a meter that counts production as negative",
        "number",
        bounds=(-1e9, 1e9),
    )
    counter: bool | None = key("true if the column is a running sum, which may reset", "flag")
    where: str | None = key(
        "COLUMN=VALUE: keep these rows of a long table; COLUMN=[a,b] adds up meters", "name"
    )
    step: str | None = key("average to this step, such as 15min or 1d")
    delay: str | None = key("how late the measurements arrive, such as 1d (default: none)")
    clear_sky: str | None = key("ineichen (default), bird, or a column of the file", "name")
    past: tuple[str, ...] | None = key(
        "further measured columns, as [dni,temp_air], or all the weather columns: all",
        "name",
        many=True,
    )
    events: str | None = key(
        "a table of a plant's outages and limits: start, end, and available or limit_kw", "name"
    )
    curtailed: str | None = key(
        "the column that is true where the plant was held back, or a test such as 'soc>=99'", "name"
    )
    nwp: str | None = key("weather forecast runs: a file, a folder or a glob", "name")
    nwp_delay: str | None = key("from a run's issue time until it is in hand, such as 7h")
    nwp_lead: str | None = key("without issue times: how long before its time a value was known")
    nwp_columns: tuple[str, ...] | None = key(
        "the forecast variables to use (default: all numeric ones)", "name", many=True
    )
    nwp_ghi: str | None = key("the forecast GHI column (default: found)", "name")
    nwp_time: tuple[str, ...] | None = key(
        "the column of the time that is forecast (default: found)", "name", many=True
    )
    nwp_issue_time: str | None = key(
        "the column of the run's issue time, or that time itself (default: found)", "name"
    )
    nwp_timezone: str | None = key("as data.timezone, for the forecasts")
    nwp_label: str | None = key(
        "as data.label, for the forecasts; or accumulated or running_mean, since the run began"
    )
    nwp_reset: str | None = key("how often those sums or means start again, such as 6h for GFS")
    nwp_unit: str | None = key("as data.unit, for the forecast GHI")
    nwp_where: str | None = key("COLUMN=VALUE: keep these rows of the forecasts", "name")
    pv: Plant = field(default_factory=Plant)

    def over(self, saved: "Source") -> "Source":
        """The settings in force: these keys, and the `saved` ones where none is given."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        given["pv"] = saved.pv | self.pv
        return replace(saved, **given)


SOURCE_KEYS = keys_of(Source, "")
DATA_KEYS = keys_of(Source, "data.") | {
    "data.sites": Key("a CSV with a name column and columns named as these keys", "name"),
    "data.site": Key("the name in data.sites, or several as [a,b] (default: all)", many=True),
}
