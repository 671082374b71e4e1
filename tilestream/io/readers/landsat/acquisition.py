"""What is known of a Landsat scene as a whole: from its MTL, or else from its product's name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime

from tilestream.io.readers.landsat.mtl import Mtl
from tilestream.model.errors import InputError
from tilestream.model.sensor import Sensor, find_sensor

_UNKNOWN_TIME = "00:00:00"


@dataclass(frozen=True)
class Acquisition:
    """The facts of a Landsat scene that are needed to find and to calibrate its bands."""

    id: str
    sensor: Sensor
    day: date
    time: str  # HH:MM:SS in UTC; midnight if it is unknown
    level_2: bool
    flag_scheme: str  # the layout of its QA band, which depends on its collection
    mtl: Mtl | None
    sun_elevation: float | None = None  # degrees

    def number(self, key: str) -> float | None:
        """Return a number of the MTL, or None if it lacks the key or there is no MTL."""
        return self.mtl.number(key) if self.mtl else None

    def band_key(self, role: str) -> str:
        """Return how the MTL's keys for a band end, such as `BAND_6_VCID_1`."""
        name = self.sensor.bands[role].name or ""  # such as B6_VCID_1
        return f"BAND_{name[1:]}"


def acquisition_from_mtl(mtl: Mtl, fallback_id: str) -> Acquisition:
    """Describe a scene by its MTL. `fallback_id` is for an old one that states no id."""
    is_mss = (mtl.text("SENSOR_ID") or "").upper() == "MSS"
    spacecraft = mtl.text("SPACECRAFT_ID") or ""  # LANDSAT_8, or Landsat5
    sensor = _sensor(spacecraft[-1:], is_mss, mtl.name)

    acquired = mtl.text("DATE_ACQUIRED") or ""
    try:
        day = date.fromisoformat(acquired.replace("/", "-"))
    except ValueError:
        raise InputError(f"{mtl.name}: DATE_ACQUIRED = {acquired} is not YYYY-MM-DD") from None
    time = re.match(r"\d\d:\d\d:\d\d", mtl.text("SCENE_CENTER_TIME") or "")

    collection = mtl.number("COLLECTION_NUMBER")
    return Acquisition(
        id=mtl.text("LANDSAT_PRODUCT_ID") or mtl.text("LANDSAT_SCENE_ID") or fallback_id,
        sensor=sensor,
        day=day,
        time=time[0] if time else _UNKNOWN_TIME,
        level_2=mtl.level_2,
        flag_scheme=f"landsat-c{collection:.0f}" if collection else "landsat-pre",
        mtl=mtl,
        sun_elevation=mtl.number("SUN_ELEVATION"),
    )


def acquisition_from_name(product: re.Match[str], file_names: Iterable[str]) -> Acquisition:
    """Describe a scene by its id, a match of `PRODUCT_ID`, and by the names of its images."""
    product_id = product[0]
    try:
        if product["date"]:
            day = datetime.strptime(product["date"], "%Y%m%d").date()
        else:
            day = datetime.strptime(product["year_and_day"], "%Y%j").date()
    except ValueError:
        raise InputError(f"the name {product_id} holds no valid date") from None

    # An id that is cut short does not give its collection, but only Collection 2 has QA_PIXEL.
    if product["collection"] == "02" or any("QA_PIXEL" in name.upper() for name in file_names):
        flag_scheme = "landsat-c2"
    elif product["date"]:
        flag_scheme = "landsat-c1"
    else:
        flag_scheme = "landsat-pre"

    satellite = product["satellite"] or product["old_satellite"]
    is_mss = product_id.upper().startswith("LM")
    return Acquisition(
        id=product_id.upper(),
        sensor=_sensor(satellite, is_mss, product_id),
        day=day,
        time=_UNKNOWN_TIME,
        level_2=(product["level"] or "").upper().startswith("L2"),
        flag_scheme=flag_scheme,
        mtl=None,
    )


def _sensor(satellite: str, is_mss: bool, label: str) -> Sensor:
    """Return the sensor of the Landsat with this number. `label` names the scene in a message."""
    name = f"landsat-{satellite}-mss" if is_mss else f"landsat-{satellite}"
    sensor = find_sensor(name)
    if sensor is None:
        raise InputError(f"{label} is not from Landsat 4, 5, 7, 8 or 9")
    return sensor
