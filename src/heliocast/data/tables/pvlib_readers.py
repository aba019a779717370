"""The formats of the measuring networks and solar databases that pvlib can read.

Each function takes a file's text and calls pvlib's reader for that format. It then undoes what
pvlib does to the timestamps, so that they mark the point of their interval that `providers.py`
records as the `label`. It also corrects coordinates where the files are known to have them wrong.
"""

import io
import json
import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pvlib import iotools

from heliocast.core.clock import HOUR
from heliocast.core.errors import HeliocastError

# A frame with a zoned index, and the header's `latitude`, `longitude` and `altitude`.
Parsed = tuple[pd.DataFrame, dict[str, Any]]


def surfrad(text: str) -> Parsed:
    """NOAA's Surface Radiation Budget network."""
    frame, header = _through_file(partial(iotools.read_surfrad, map_variables=False), text, "a.dat")
    frame = frame.rename(columns=iotools.surfrad.VARIABLE_MAP)
    # Every station is in the United States, and older files drop the sign.
    place = {"longitude": -abs(header["longitude"]), "altitude": header["elevation"]}
    return frame, header | place


def solrad(text: str) -> Parsed:
    """NOAA's SOLRAD network."""
    # pvlib knows Madison's wider rows by the file's name.
    name = "msn.dat" if text.lstrip().startswith("Madison") else "solrad.dat"
    return _through_file(iotools.read_solrad, text, name)


def bsrn(text: str) -> Parsed:
    """The Baseline Surface Radiation Network."""
    return iotools.read_bsrn(io.StringIO(text))


def midc(text: str) -> Parsed:
    """NREL's Measurement and Instrumentation Data Center."""
    return iotools.read_midc(io.StringIO(text), raw_data=not text.startswith("DATE")), {}


def nsrdb(text: str) -> Parsed:
    """NREL's National Solar Radiation Database."""
    return iotools.read_nsrdb_psm4(io.StringIO(text), map_variables=False)


def tmy3(text: str) -> Parsed:
    """A typical meteorological year, third edition."""
    frame, header = iotools.read_tmy3(io.StringIO(text), map_variables=False)
    # pvlib moves 29 February to 1 March, which suits only a typical year.
    days = pd.to_datetime(frame["Date (MM/DD/YYYY)"], format="%m/%d/%Y")
    ends = pd.DatetimeIndex(days + pd.to_timedelta(frame["Time (HH:MM)"] + ":00"))
    return frame.set_axis(ends.tz_localize(pd.DatetimeIndex(frame.index).tz)), header


def epw(text: str) -> Parsed:
    """An EnergyPlus weather file, with each timestamp at its hour's end."""
    frame, header = iotools.read_epw(io.StringIO(text))
    ends = pd.DatetimeIndex(frame.index) + HOUR
    if match := re.search(r"\nCOMMENTS 2,Irradiance Time Offset \(h\): *(-?[\d.]+)", text):
        # PVGIS writes hours of UTC whatever the header's zone. Its comment says how long after the
        # hour the satellite's image was taken.
        ends = ends.tz_localize(None).tz_localize("UTC") + (float(match[1]) * HOUR).round("s")
    return frame.set_axis(ends), header


def cams(text: str) -> Parsed:
    """The Copernicus radiation service, with each timestamp at its interval's end."""
    if "True solar time" in text[:4096]:
        raise HeliocastError("This CAMS file is in true solar time. Download it in universal time.")
    frame, header = iotools.read_cams(io.StringIO(text), integrated=True, map_variables=False)
    ends = pd.to_datetime(frame.pop("Observation period").str.split("/").str[1], utc=True)
    return frame.set_axis(pd.DatetimeIndex(ends)), header


def srml(text: str) -> Parsed:
    """The University of Oregon's network, with each timestamp at its interval's end."""
    frame = iotools.read_srml(io.StringIO(text))
    return frame.set_axis(frame.index + (frame.index[1] - frame.index[0])), {}


def pvgis(text: str) -> Parsed:
    """A typical year or an hourly series from PVGIS, which must be for a horizontal plane."""
    form = "json" if text.startswith("{") else "csv"
    if "time(UTC)" in text:
        frame, header = iotools.read_pvgis_tmy(io.BytesIO(text.encode()), form)
        place = header["inputs"].get("location", header["inputs"])
        late = place.get("irradiance time offset", place.get("irradiance_time_offset", 0))
        return frame.set_axis(frame.index + late * HOUR), place
    frame, header = iotools.read_pvgis_hourly(io.StringIO(text), form)
    if form == "json":
        plane = json.loads(text)["inputs"]["mounting_system"].get("fixed", {})
        slope = str(plane.get("slope", {}).get("value"))
    else:
        slope = header["inputs"].get("Slope", "")
    if slope.partition(" ")[0] not in ("0", "0.0"):
        raise HeliocastError(
            "This PVGIS file is for a tilted or tracking plane, not global horizontal irradiance "
            "(GHI). Download it again with a fixed slope of 0."
        )
    ghi = frame.filter(regex="^poa_").sum(axis=1, min_count=1)  # the whole, or its three parts
    return frame.assign(ghi=ghi), header["inputs"].get("location", header["inputs"])


def _through_file(reader: Callable[[Path], Parsed], text: str, name: str) -> Parsed:
    """For the readers that take only a path, while our text may come from an archive."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        path.write_text(text, encoding="ascii", errors="replace")
        return reader(path)
