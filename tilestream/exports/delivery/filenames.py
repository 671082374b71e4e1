"""What a delivery is of, and the file names that say so (Chuvieco and Hantson 2010, 7.4)."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from tilestream._version import __version__
from tilestream.io.formats.cf import CfGroup
from tilestream.model.errors import InputError
from tilestream.model.sensor import find_sensor

UNKNOWN = "unknown"
_INSTRUMENTS = {  # with the bits in which their counts come
    "landsat-4": ("TM", 8),
    "landsat-5": ("TM", 8),
    "landsat-7": ("ETM", 8),
    "landsat-8": ("OLI-TIRS", 16),
    "landsat-9": ("OLI-TIRS", 16),
}


def printable(text: object) -> str:
    """Without the characters that XML, and so GDAL's tags too, cannot hold."""
    return re.sub("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text))


def _word(text: str, most: int) -> str:
    """At most `most` bytes, which are safe in a file name."""
    word = re.sub(r"[^\w.-]+", "-", text).encode()[:most].decode(errors="ignore")
    return word.strip(".-") or UNKNOWN


@dataclass(frozen=True)
class Label:
    scene: str
    acquired: datetime | None  # UTC
    platform: str
    sensor: str
    bits: int
    version: str  # of the tilestream that made the product

    @classmethod
    def of(cls, group: CfGroup) -> "Label":
        attrs, acquired = group.attrs, None
        if when := attrs.get("datetime"):
            try:
                acquired = datetime.fromisoformat(str(when))
                acquired = acquired.replace(tzinfo=acquired.tzinfo or UTC).astimezone(UTC)
            except (ValueError, OverflowError):
                raise InputError(
                    f"{group.name}: datetime={when!r} is not a time such as 2020-06-01T10:00:00Z"
                ) from None
        stated = printable(attrs.get("sensor") or UNKNOWN)
        name = known.name if (known := find_sensor(stated)) else stated
        platform = name.upper().replace("-", "") if name in _INSTRUMENTS else UNKNOWN
        scene = attrs.get("id") or group.name.rpartition("/")[2].removesuffix(".zarr")
        version = printable(group.provenance.get("version") or __version__)
        return cls(
            printable(scene), acquired, platform, *_INSTRUMENTS.get(name, (name, 16)), version
        )

    @property
    def time(self) -> str | None:
        return self.acquired.isoformat().replace("+00:00", "Z") if self.acquired else None

    @property
    def tags(self) -> dict[str, str]:
        tags = {"id": self.scene, "platform": self.platform, "sensor": self.sensor}
        return tags | {"version": self.version} | ({"datetime": self.time} if self.time else {})

    def file_name(self, product: str, suffix: str) -> str:
        day = f"{self.acquired:%Y%m%d}" if self.acquired else UNKNOWN
        words = _word(self.scene, 120), product, day, self.platform, _word(self.sensor, 30)
        return f"{'_'.join(words)}_v{_word(self.version, 30)}{suffix}"
