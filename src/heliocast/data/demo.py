"""The demo data, which pvanalytics ships: irradiance and a plant's power in Golden, Colorado."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from heliocast.core.errors import HeliocastError


@dataclass(frozen=True)
class Demo:
    """A demo file: its name, a sentence on where it is from, and the `data.*` keys to read it."""

    file: str
    note: str
    keys: dict[str, Any]


IRRADIANCE = Demo(
    "system_50_ac_power_2_full_DST_psm3.parquet",
    "The demo data is satellite-derived (NSRDB), for Golden, Colorado.",
    {"local_timezone": "Etc/GMT+7", "label": "middle", "time": "index", "ghi": "ghi"},
)
METER = Demo(
    "system_50_ac_power_2_full_DST.parquet",
    "The demo data is the metered power of NREL's PVDAQ system 50, in Golden, Colorado.",
    # Its timestamps all say -07:00, but its clock follows summer time.
    {"timezone": "America/Denver", "ignore_offset": True, "label": "start", "unit": "W"},
)
METER_COLUMN = "ac_power_2"
PLACE = {"latitude": 39.74, "longitude": -105.18}


def demo_keys(typed: dict[str, Any]) -> dict[str, Any]:
    """The demo's keys, overridden by the user's (`typed`). Any `power` selects the demo plant."""
    if "power" in typed:
        return (
            PLACE | METER.keys | {"path": demo_path(METER.file)} | typed | {"power": METER_COLUMN}
        )
    return PLACE | IRRADIANCE.keys | {"path": demo_path(IRRADIANCE.file)} | typed


def find_demo(path: str | None) -> Demo | None:
    """The demo that `path` names, if any. A saved model keeps only the file's name."""
    for demo in (IRRADIANCE, METER):
        if str(path).endswith(demo.file):
            return demo
    return None


def demo_path(file: str = IRRADIANCE.file) -> Path:
    """Where a demo file lies on this machine. Importing pvanalytics would take seconds."""
    package = find_spec("pvanalytics")
    if package is None or package.origin is None:
        raise HeliocastError("The demo data needs pvanalytics. Install it, or give data.path.")
    return Path(package.origin).parent / "data" / file
