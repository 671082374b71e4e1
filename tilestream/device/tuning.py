"""Stores the sizes that `bench --tune` found fastest for a device. No result depends on them."""

import json
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path

from tilestream.device.cache import cache_folder, write_atomically
from tilestream.device.discovery import Device

# The values that each field of a tuning may have.
TILES = (256, 512, 1024, 2048)
GROUPS = (1, 4, 16, 32, 64, 128, 256)
THREADS = range(1, 257)


@dataclass(frozen=True)
class Tuning:
    """The sizes that suit one device. None stands for the default.

    Attributes
    ----------
    tile
        The side of a tile, in pixels.
    group
        The work-items in a work-group. Each takes a pixel, or on PoCL a row.
    threads
        The number of tiles that are worked on at once.
    """

    tile: int | None = None
    group: int | None = None
    threads: int | None = None


def _tuning_file(device: Device) -> Path:
    identity = (device.name, device.driver, device.compute_units)
    digest = sha256(repr(identity).encode()).hexdigest()
    return cache_folder() / "tuning" / f"{digest[:16]}.json"


def read_tuning(device: Device) -> Tuning:
    """Return the tuning that was saved for a device, or else the defaults.

    A file that is damaged, or of another release's form, counts as none. A single value that is
    not allowed is left at its default.
    """
    allowed = {"tile": TILES, "group": GROUPS, "threads": THREADS}
    try:
        saved = json.loads(_tuning_file(device).read_bytes())
        valid = {name: int(saved[name]) for name in allowed if saved[name] in allowed[name]}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return Tuning()
    return Tuning(**valid)


def save_tuning(device: Device, tuning: Tuning) -> Path:
    """Save a device's tuning for later runs, and return the path of its file."""
    path = _tuning_file(device)
    document = {"device": device.name, **asdict(tuning)}
    write_atomically(path, json.dumps(document).encode())
    return path
