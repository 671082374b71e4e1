"""Scenes and their bands: what the readers return and the planner consumes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, get_args

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.swath import Geometry
from tilestream.model.units import conversion

Array = NDArray[Any]
StoreKind = Literal["product", "mosaic", "scene"]  # the kinds of store that tilestream writes
OPTICAL = ("blue", "green", "red", "nir", "nir2", "swir1", "swir2")  # the roles of reflectances

# The keys that `Scene.constants` and `Band.constants` may have.
SCENE_CONSTANTS = ("sun_elevation", "sun_azimuth", "surface_reflectance")
BAND_CONSTANTS = ("wavelength", "k1", "k2", "counts_per_radiance")

LOWEST_SUN = 5.0  # degrees; under a lower sun a reflectance is mostly twilight and noise

# The centres of the patches that sample a band, in quarters of its height and of its width.
_SAMPLE_CENTRES = ((2, 2), (1, 1), (1, 3), (3, 1), (3, 3))
_SAMPLE_RADIUS = 32  # pixels


def is_thermal(role: str) -> bool:
    """Return whether a role is that of a thermal band: `tir1`, `tir2` and so on."""
    return re.fullmatch(r"tir\d+", role) is not None


def device_dtype(stored: DTypeLike) -> np.dtype[Any]:
    """Return the type in which values of a stored type are sent to the device.

    Kernels take integers of up to 32 bits and float32, in the machine's own byte order.
    """
    dtype = np.dtype(stored)
    if dtype.kind not in "biuf":
        raise InputError(f"values of type {dtype} are not numbers that can be mapped")
    if dtype.kind == "b":
        return np.dtype("u1")
    if dtype.kind == "f" or dtype.itemsize > 4:
        return np.dtype("f4")
    return dtype.newbyteorder("=")


class Raster(Protocol):
    """The stored values of one band, which are read a window at a time.

    Any object with these attributes and methods is a raster; it need not inherit from this class.

    Attributes
    ----------
    name : str
        What messages and a product's provenance call it, such as its file and band number.
    dtype : numpy.dtype
        The type of the values that `read` gives: float32, or an integer of up to 32 bits, in the
        machine's own byte order.

    Examples
    --------
    >>> import numpy as np
    >>> from tilestream import Window
    >>> class ArrayRaster:
    ...     def __init__(self, name, counts):
    ...         self.name = name
    ...         self.dtype = counts.dtype
    ...         self.counts = counts
    ...
    ...     def read(self, window, out):
    ...         out[...] = self.counts[window.slices]
    ...
    ...     def identity(self):
    ...         return None
    >>> raster = ArrayRaster("red", np.array([[1, 2], [3, 4]], "uint16"))
    >>> out = np.empty((1, 2), raster.dtype)
    >>> raster.read(Window(row=1, col=0, height=1, width=2), out)
    >>> out
    array([[3, 4]], dtype=uint16)
    """

    name: str
    dtype: np.dtype[Any]

    def read(self, window: Window, out: Array) -> None:
        """Fill an array with the stored values under a window.

        It may be called from several threads at once.

        Parameters
        ----------
        window : Window
            The pixels to read.
        out : numpy.ndarray
            A contiguous array with the window's shape and the raster's `dtype`.
        """

    def identity(self) -> str | None:
        """Return a text that changes whenever the values do.

        It tells whether a product is up to date, and whether an interrupted run may resume.
        `SceneFiles.identity` gives one for a file.

        Returns
        -------
        str or None
            None if there is no telling whether the values have changed.
        """


def prefetch(raster: Raster, window: Window) -> None:
    """Tell a raster that a window will soon be read, so that a remote one can request its bytes.

    Most rasters have no method `prefetch`, and nothing is done for those.
    """
    start_fetching = getattr(raster, "prefetch", None)
    if start_fetching:
        start_fetching(window)


@dataclass(eq=False)
class ComputedRaster:
    """A placeholder for a raster that the engine computes and keeps itself. It cannot be read."""

    name: str
    dtype: np.dtype[Any]

    def read(self, window: Window, out: Array) -> None:
        raise NotImplementedError

    def identity(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class Band:
    """One raster of a scene, with where its pixels are and what its values mean.

    A pixel's value is ``stored * scale + offset``. That of an optical band is a reflectance, and
    that of a thermal band is a radiance or a brightness temperature.

    Parameters
    ----------
    raster : Raster
        The stored values.
    grid : Grid or Swath
        Where the pixels are. Its shape is the raster's.
    scale, offset : float, default 1 and 0
        What turns a stored value into one in `units`.
    nodata : tuple of float, optional
        Up to two stored values that mean no data. NaN and infinity always do.
    units : str, optional
        The units of the values, such as ``"1"`` for a reflectance, ``"W m-2 sr-1 um-1"`` or
        ``"K"``. A band that states none is taken to be in the units that the recipe needs.
    saturation : float, optional
        The stored value at and above which a pixel is flagged as saturated. Keyword only.
    flag_scheme : str, optional
        For a QA band, the layout of its bits: the name of a built-in one, such as
        ``"landsat-c2"``, or the path of a TOML file. Keyword only.
    constants : mapping of str to float, optional
        The band's ``wavelength`` (um), and its Planck constants ``k1`` (W m-2 sr-1 um-1) and
        ``k2`` (K). Those that are given override the sensor's. Keyword only.

    Examples
    --------
    A thermal band of counts, where `raster` is a `Raster` of 480 by 640 pixels:

    >>> from tilestream import Band, Grid
    >>> grid = Grid("EPSG:32633", (2, 0, 400000, 0, -2, 5600000), (480, 640))
    >>> band = Band(  # doctest: +SKIP
    ...     raster, grid, scale=0.01, nodata=(0,), units="K", constants={"wavelength": 10.8}
    ... )
    """

    # Members that the docstring leaves out are tilestream's own, and may change.

    raster: Raster
    grid: Geometry
    scale: float = 1.0
    offset: float = 0.0
    nodata: tuple[float, ...] = ()
    units: str | None = None
    _: KW_ONLY
    saturation: float | None = None
    stored_range: tuple[float, float] = (-np.inf, np.inf)  # stored values outside it are invalid
    is_corrected: bool = False  # a surface temperature, which no method may correct again
    is_surface_reflectance: bool = False  # by its name; a whole scene says so by a constant
    is_cloud_screened: bool = False  # whether its maker left out the values under clouds
    names: tuple[str, ...] = ()  # what its container calls it, the most telling first
    flag_scheme: str | None = None
    constants: Mapping[str, float] = field(default_factory=dict)  # of BAND_CONSTANTS
    cf_attributes: Mapping[str, Any] = field(default_factory=dict)  # CF's names, classes and flags

    def in_units(self, units: str, label: str) -> Band:
        """Return this band with a scale and an offset that give its values in other units.

        A band that states no units is taken to be in them. `label` is what a message calls it.
        """
        if self.units is None:
            return self
        factor_and_shift = conversion(self.units, units)
        if factor_and_shift is None:
            raise InputError(
                f"{label}: {self.raster.name} is in {self.units!r}, which cannot be converted "
                f"to {units!r}; correct its units"
            )
        factor, shift = factor_and_shift
        scale = self.scale * factor
        offset = self.offset * factor + shift
        return replace(self, scale=scale, offset=offset, units=units)

    @cached_property
    def stored_nodata(self) -> tuple[Any, ...]:
        """The distinct no-data values that the raster's type can hold, as scalars of that type.

        NaN and infinity are left out, since they are no data in any case.
        """
        dtype = self.raster.dtype
        if dtype.kind == "f":
            largest = float(np.finfo(dtype).max)
            storable = [value for value in self.nodata if abs(value) <= largest]
        else:
            limits = np.iinfo(dtype)
            in_range = [value for value in self.nodata if limits.min <= value <= limits.max]
            storable = [value for value in in_range if value == int(value)]
        return tuple(dtype.type(value) for value in dict.fromkeys(storable))

    def values(self, window: Window) -> NDArray[np.float64]:
        """Read and scale the values under a window, with NaN where there are none.

        This works on the host, and is for pictures and checks. Recipes unpack on the device.
        """
        stored = np.empty(window.shape, self.raster.dtype)
        self.raster.read(window, stored)
        low, high = self.stored_range
        invalid = np.isin(stored, self.stored_nodata) | ~np.isfinite(stored)
        invalid |= (stored < low) | (stored > high)
        return np.where(invalid, np.nan, stored.astype("f8") * self.scale + self.offset)

    def sample(self) -> NDArray[np.float64]:
        """Return the valid values of a few patches, to check that they are what they claim."""
        height, width = self.grid.shape
        patches = []
        for down, across in _SAMPLE_CENTRES:
            centre = Window(height * down // 4, width * across // 4, 0, 0)
            patch = centre.grown(_SAMPLE_RADIUS).overlap(self.grid.window)
            patches.append(self.values(patch).ravel())
        values = np.concatenate(patches)
        return np.extract(~np.isnan(values), values)


@dataclass(eq=False)
class SunCorrectedRaster:
    """A raster of `counts` divided by the sine of the sun's `elevation` (degrees) at each pixel.

    A run sends the two to the device, and divides there with `ts_under_sun`. `read` gives the same
    values on the host, for pictures and scene stores. The identity of `counts` covers both.
    """

    name: str
    counts: Band
    elevation: Raster
    dtype: np.dtype[Any] = field(default=np.dtype("f4"), init=False)

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the quotient, or with NaN where the sun is too low."""
        degrees = np.empty(window.shape, self.elevation.dtype)
        self.elevation.read(window, degrees)
        sine = np.where(degrees >= LOWEST_SUN, np.sin(np.radians(degrees)), np.nan)
        out[...] = self.counts.values(window) / sine

    def identity(self) -> str | None:
        return self.counts.raster.identity()


@dataclass(frozen=True)
class Scene:
    """One acquisition by one sensor: its bands, time and constants. A `Reader` returns one.

    Parameters
    ----------
    id : str
        The scene's name, by which messages, products and mosaics know it.
    sensor : str or None
        The name of its sensor, such as ``"landsat-8"``, or None if it is unknown.
    datetime : str or None
        When it was taken, in ISO 8601, such as ``"2024-07-01T10:30:00Z"``. A mosaic needs it.
    bands : mapping of str to Band
        Its bands by role: ``red``, ``nir``, ``tir1``, ``qa`` and so on. A band with the name of
        a recipe's input, such as ``water_vapour``, supplies that input.
    constants : mapping of str to float, optional
        ``sun_elevation`` and ``sun_azimuth`` in degrees, and ``surface_reflectance = 1`` if the
        optical bands are corrected for the atmosphere already. Keyword only.
    warnings : tuple of str, optional
        What was assumed in reading it, to be shown to the user. Keyword only.
    processing : str, optional
        A text that sorts the versions of a scene whose id does not tell them apart. A mosaic
        keeps the version that sorts last. Keyword only.
    overpass : str, optional
        A key that is equal for the scenes that a satellite took in one pass over the ground. By
        default it is taken from the id, if that has a form that tilestream knows. Keyword only.

    Examples
    --------
    Where `red` and `nir` are `Band` objects:

    >>> from tilestream import Scene
    >>> scene = Scene(  # doctest: +SKIP
    ...     "flight7-0042",
    ...     "example-camera",
    ...     "2024-07-01T10:30:00Z",
    ...     {"red": red, "nir": nir},
    ...     constants={"sun_elevation": 61.5},
    ... )
    """

    # Members that the docstring leaves out are tilestream's own, and may change.

    id: str
    sensor: str | None
    datetime: str | None
    bands: Mapping[str, Band]
    _: KW_ONLY
    # The roles that the scene should offer but cannot, each with the reason.
    unusable: Mapping[str, str] = field(default_factory=dict)
    # Those of them that were evidently not wanted, as when no optical band was downloaded.
    omitted: frozenset[str] = frozenset()
    mapped: frozenset[str] = frozenset()  # the roles whose bands the user chose
    constants: Mapping[str, float] = field(default_factory=dict)  # of SCENE_CONSTANTS
    wavelengths: Mapping[str, float] = field(default_factory=dict)  # um, by role
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)  # if tilestream wrote it
    processing: str = ""
    overpass: str | None = None

    @property
    def kind(self) -> StoreKind | None:
        """The kind of store that it was read from, or None if tilestream did not write it."""
        return kind_of(self.provenance)


def kind_of(provenance: Mapping[str, Any]) -> StoreKind | None:
    """Return the kind of store that a record of tilestream's describes."""
    kind: StoreKind | None = provenance.get("kind")
    return kind if kind in get_args(StoreKind) else None
