"""Sensors, described by the files in `sensors/` or by a user's own."""

import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from tilestream.model.errors import unknown
from tilestream.model.recipe import Name
from tilestream.model.text import Strict, read_toml

FOLDER = Path(__file__).with_name("sensors")
_SENTINEL_2 = re.compile(r"^s(entinel)?2[a-d]?(msi)?(l2a)?$")

# The first and second radiation constants of Planck's law.
C1 = 1.19104e8  # W um4 m-2 sr-1
C2 = 14387.7  # um K


class SensorBand(Strict):
    """What holds for a band in every scene. A scene's own metadata comes first."""

    name: str | None = Field(default=None, description="What the operator calls the band")
    wavelength: PositiveFloat | None = Field(default=None, description="Effective wavelength, um")
    k1: PositiveFloat | None = Field(
        default=None, description="W m-2 sr-1 um-1; else from wavelength"
    )
    k2: PositiveFloat | None = Field(default=None, description="K; else from wavelength")
    scale: PositiveFloat | None = Field(default=None, description="Standard gain of the counts")
    offset: float = Field(default=0.0, description="Standard offset of the counts")
    irradiance: PositiveFloat | None = Field(
        default=None, description="Sunlight at 1 AU, W m-2 um-1"
    )


class Sensor(Strict):
    """A sensor's bands, by role."""

    format: Literal[1] = 1
    name: Annotated[str, Field(pattern=r"^[a-z0-9-]+$")]
    citation: str = ""
    bands: dict[Name, SensorBand]


@cache
def _read_installed(path: Path) -> Sensor:
    """Read the file of a sensor that comes with tilestream or with a plugin."""
    return read_toml(path, Sensor)


@lru_cache(maxsize=64)
def find_sensor(name: str, folders: tuple[Path, ...] = (FOLDER,)) -> Sensor | None:
    """Return the sensor of that name in any spelling (`LANDSAT_8`, `Landsat8`), or else None."""
    letters_and_digits = re.sub(r"[\W_]", "", name.lower())
    # The satellites of Sentinel-2 have one file, unless one of them has its own.
    constellation = _SENTINEL_2.sub("sentinel2", letters_and_digits)
    for spelling in (letters_and_digits, constellation):
        for path in _files_in(folders):
            if path.stem.replace("-", "") == spelling:
                return _read_installed(path)
    return None


def load_sensor(name: str | Path, folders: tuple[Path, ...] = (FOLDER,)) -> Sensor:
    """Return a sensor by its name, or a user's by the path of its file."""
    if Path(name).suffix.lower() == ".toml":
        return read_toml(Path(name), Sensor)
    sensor = find_sensor(str(name), folders)
    if sensor is None:
        raise unknown("sensor", str(name), (path.stem for path in _files_in(folders)))
    return sensor


def _files_in(folders: tuple[Path, ...]) -> list[Path]:
    """List the sensor files of some folders, in the order of the folders."""
    paths: list[Path] = []
    for folder in folders:
        paths.extend(folder.glob("*.toml"))
    return paths


def planck_constants(wavelength: float) -> dict[str, float]:
    """Return K1 and K2 of a band that is taken to be a single wavelength, in um."""
    return {"k1": C1 / wavelength**5, "k2": C2 / wavelength}
