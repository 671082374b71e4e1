"""What a delivery is of, and the file names that say so (Chuvieco and Hantson 2010, 7.4)."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from tilestream._version import __version__
from tilestream.io.formats.cf import CfGroup
from tilestream.model.errors import InputError
from tilestream.model.sensor import find_sensor

UNKNOWN = "unknown"  # stands for whatever the product does not state

# The instrument of each Landsat, and the number of bits in which its counts come.
_INSTRUMENTS = {
    "landsat-4": ("TM", 8),
    "landsat-5": ("TM", 8),
    "landsat-7": ("ETM", 8),
    "landsat-8": ("OLI-TIRS", 16),
    "landsat-9": ("OLI-TIRS", 16),
}
_OTHER_SENSORS_BITS = 16

# Control characters but for tab and line ends, lone surrogates, and two non-characters.
_NOT_IN_XML = "[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"


def xml_safe(value: object) -> str:
    """Return a value as text, with U+FFFD for each character that XML cannot hold.

    GDAL keeps its tags in XML, so they need this too.
    """
    return re.sub(_NOT_IN_XML, "\ufffd", str(value))


@dataclass(frozen=True)
class DeliveryLabel:
    """The facts that identify a delivery, in its file names, tags and metadata.

    Attributes
    ----------
    scene
        The scene's id.
    acquired
        The time of acquisition in UTC, if the product states it.
    platform, sensor
        The satellite and its instrument, such as LANDSAT5 and TM.
    count_bits
        The size of the sensor's counts: 8 or 16.
    version
        The version of tilestream that made the product.
    """

    scene: str
    acquired: datetime | None
    platform: str
    sensor: str
    count_bits: int
    version: str

    @classmethod
    def from_product(cls, group: CfGroup) -> "DeliveryLabel":
        """Read the label from a product's attributes."""
        acquired = _acquisition_time(group)

        stated_sensor = xml_safe(group.attrs.get("sensor") or UNKNOWN)
        known_sensor = find_sensor(stated_sensor)
        sensor = known_sensor.name if known_sensor else stated_sensor
        if sensor in _INSTRUMENTS:
            platform = sensor.upper().replace("-", "")
            sensor, count_bits = _INSTRUMENTS[sensor]
        else:
            platform = UNKNOWN
            count_bits = _OTHER_SENSORS_BITS

        store_name = group.name.rpartition("/")[2].removesuffix(".zarr")
        scene = xml_safe(group.attrs.get("id") or store_name)
        version = xml_safe(group.provenance.get("version") or __version__)
        return cls(scene, acquired, platform, sensor, count_bits, version)

    @property
    def iso_time(self) -> str | None:
        """The time of acquisition as text, such as 2020-06-01T10:00:00Z."""
        if self.acquired is None:
            return None
        return self.acquired.isoformat().replace("+00:00", "Z")

    @property
    def tags(self) -> dict[str, str]:
        """The tags that every image of the delivery has."""
        tags = {
            "id": self.scene,
            "platform": self.platform,
            "sensor": self.sensor,
            "version": self.version,
        }
        if self.iso_time:
            tags["datetime"] = self.iso_time
        return tags

    def file_name(self, kind: str, suffix: str) -> str:
        """Return SCENE_KIND_DATE_PLATFORM_SENSOR_vVERSION and the suffix, for a kind like `toa`."""
        scene = _file_name_part(self.scene, max_bytes=120)
        day = f"{self.acquired:%Y%m%d}" if self.acquired else UNKNOWN
        sensor = _file_name_part(self.sensor, max_bytes=30)
        version = _file_name_part(self.version, max_bytes=30)
        return f"{scene}_{kind}_{day}_{self.platform}_{sensor}_v{version}{suffix}"


def _acquisition_time(group: CfGroup) -> datetime | None:
    """Return a product's `datetime` in UTC, which a time without a zone is taken to be in."""
    stated = group.attrs.get("datetime")
    if not stated:
        return None
    try:
        acquired = datetime.fromisoformat(str(stated))
        return acquired.replace(tzinfo=acquired.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{group.name}: datetime={stated!r} is not a time such as 2020-06-01T10:00:00Z"
        ) from None


def _file_name_part(text: str, max_bytes: int) -> str:
    """Shorten text, and put a hyphen for any characters that are not safe in a file name."""
    safe = re.sub(r"[^\w.-]+", "-", text)
    shortened = safe.encode()[:max_bytes].decode(errors="ignore")
    return shortened.strip(".-") or UNKNOWN
