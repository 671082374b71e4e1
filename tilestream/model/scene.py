"""Scenes and their bands: what the readers return and the planner consumes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, get_args

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.swath import Geometry
from tilestream.model.units import conversion

Array = NDArray[Any]
StoreKind = Literal["product", "mosaic", "scene"]  # what tilestream wrote
OPTICAL = ("blue", "green", "red", "nir", "nir2", "swir1", "swir2")

# `surface_reflectance` is there if the optical bands are corrected for the atmosphere already.
SCENE_CONSTANTS = ("sun_elevation", "sun_azimuth", "surface_reflectance")
BAND_CONSTANTS = ("wavelength", "k1", "k2", "counts_per_radiance")
LOWEST_SUN = 5.0  # degrees; under a lower sun a reflectance is mostly twilight and noise


def is_thermal(role: str) -> bool:
    return re.fullmatch(r"tir\d+", role) is not None


def device_dtype(stored: DTypeLike) -> np.dtype[Any]:
    """The type in which stored values travel: kernels have neither float64 nor other endians."""
    dtype = np.dtype(stored)
    if dtype.kind not in "biuf":
        raise InputError(f"values of type {dtype} are not numbers that can be mapped")
    if dtype.kind == "b":
        return np.dtype("u1")
    return dtype.newbyteorder("=") if dtype.kind != "f" and dtype.itemsize <= 4 else np.dtype("f4")


class Raster(Protocol):
    """Stored values of one band. `read` may be called from several threads at once."""

    name: str
    dtype: np.dtype[Any]

    def read(self, window: Window, out: Array) -> None:
        """Fill the contiguous array `out` with the values under `window`."""

    def identity(self) -> str | None:
        """Changes when the values do; None if that cannot be told."""


def prefetch(raster: Raster, window: Window) -> None:
    """Tells a raster that a window will soon be read. A remote one then asks for its bytes."""
    start = getattr(raster, "prefetch", None)
    if start:
        start(window)


@dataclass(eq=False)
class Computed:
    """Stands for values that the engine makes, and keeps itself."""

    name: str
    dtype: np.dtype[Any]

    def read(self, window: Window, out: Array) -> None:
        raise NotImplementedError

    def identity(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Band:
    """A raster and its meaning: value = stored * scale + offset, in `units` if they are known."""

    raster: Raster
    grid: Geometry
    scale: float = 1.0
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    units: str | None = None
    saturation: float | None = None
    stored_range: tuple[float, float] = (-np.inf, np.inf)
    is_corrected: bool = False  # a surface temperature, which no method may correct again
    flag_scheme: str | None = None
    constants: Mapping[str, float] = field(default_factory=dict)  # of BAND_CONSTANTS
    cf_attributes: Mapping[str, Any] = field(default_factory=dict)  # CF's names, classes and flags

    def in_units(self, units: str, label: str) -> Band:
        """This band converted to `units`; one that states none is taken to be in them."""
        if self.units is None:
            return self
        to = conversion(self.units, units)
        if to is None:
            raise InputError(
                f"{label}: {self.raster.name} is in {self.units!r}, which cannot be converted "
                f"to {units!r}; correct its units"
            )
        scale, offset = self.scale * to[0], self.offset * to[0] + to[1]
        return replace(self, scale=scale, offset=offset, units=units)

    @cached_property
    def stored_nodata(self) -> tuple[Any, ...]:
        """The no-data values that the stored type can hold. NaN and infinity need no marker."""
        dtype = self.raster.dtype
        if dtype.kind == "f":
            held = [v for v in self.nodata if abs(v) <= float(np.finfo(dtype).max)]
        else:
            limits = np.iinfo(dtype)
            held = [v for v in self.nodata if limits.min <= v <= limits.max and v == int(v)]
        return tuple(dtype.type(v) for v in dict.fromkeys(held))

    def values(self, window: Window) -> NDArray[np.float64]:
        """Values on the host, NaN where there are none: for pictures and checks, not science."""
        stored = np.empty(window.shape, self.raster.dtype)
        self.raster.read(window, stored)
        absent = np.isin(stored, self.stored_nodata) | ~np.isfinite(stored)
        absent |= (stored < self.stored_range[0]) | (stored > self.stored_range[1])
        return np.where(absent, np.nan, stored.astype("f8") * self.scale + self.offset)

    def sample(self) -> NDArray[np.float64]:
        """The values of a few patches, to tell whether they are what they are said to be."""
        height, width = self.grid.shape
        patches = (
            Window(height * i // 4, width * j // 4, 0, 0).grown(32).overlap(self.grid.window)
            for i, j in ((2, 2), (1, 1), (1, 3), (3, 1), (3, 3))
        )
        values = np.concatenate([self.values(patch).ravel() for patch in patches])
        return np.extract(~np.isnan(values), values)


@dataclass(eq=False)
class Sunlit:
    """A raster of `counts` divided by the sine of the sun's `elevation` (degrees) at each pixel.

    A run sends the two to the device, and divides there with `ts_under_sun`. `read` gives the same
    values on the host, for pictures and scene stores. The identity of `counts` covers both.
    """

    name: str
    counts: Band
    elevation: Raster
    dtype: np.dtype[Any] = field(default=np.dtype("f4"), init=False)

    def read(self, window: Window, out: Array) -> None:
        degrees = np.empty(window.shape, self.elevation.dtype)
        self.elevation.read(window, degrees)
        sine = np.where(degrees >= LOWEST_SUN, np.sin(np.radians(degrees)), np.nan)
        out[...] = self.counts.values(window) / sine

    def identity(self) -> str | None:
        return self.counts.raster.identity()


@dataclass(frozen=True)
class Scene:
    """One acquisition. `unusable` has the roles that it should offer but cannot, with why."""

    id: str
    sensor: str | None
    datetime: str | None
    bands: Mapping[str, Band]
    unusable: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)  # of SCENE_CONSTANTS
    wavelengths: Mapping[str, float] = field(default_factory=dict)  # um, by role
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)  # if tilestream wrote it
    processing: str = ""  # sorts the versions of a scene whose id does not tell them apart
    overpass: str | None = None  # equal for the scenes that a satellite took in one pass

    @property
    def kind(self) -> StoreKind | None:
        """What kind of store of tilestream's it was read from; None for anything else."""
        return kind_of(self.provenance)


def kind_of(provenance: Mapping[str, Any]) -> StoreKind | None:
    """Return the kind of store that a record of tilestream's describes."""
    kind: StoreKind | None = provenance.get("kind")
    return kind if kind in get_args(StoreKind) else None
