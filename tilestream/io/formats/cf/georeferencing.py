"""The grid or swath of an array, from its coordinates and its CF, GeoZarr or GDAL attributes.

A transform is (a, b, c, d, e, f), as in `Grid`: x = a col + b row + c, and y = d col + e row + f.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from tilestream.io.formats.cf.variable import (
    LATITUDE_HINTS,
    LONGITUDE_HINTS,
    CfVariable,
    attribute_number,
    attribute_numbers,
    coordinate_hints,
)
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Shape, parse_crs, wkt_of
from tilestream.model.scene import Array
from tilestream.model.swath import Geometry, Swath

FARTHEST_METRES = 1e8  # that a coordinate can lie from a projection's origin
# How far, in pixels, a coordinate's values may lie from a stated transform, and from a fitted one.
STATED_TOLERANCE = 1e-6
FITTED_TOLERANCE = 0.01
# The fraction by which a step may differ from the mean one, for values to be moved to an even grid.
UNEVEN_TOLERANCE = 0.25

_Transform = tuple[float, float, float, float, float, float]
_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
_ATTRIBUTE_PREFIXES = ("proj:", "spatial:", "_CRS")  # GeoZarr's two, and GDAL's
_PLAIN_ATTRIBUTES = ("crs", "transform")  # stackstac's, and those of xarray's former open_rasterio


class _AxisSpacing(NamedTuple):
    """Where the pixels lie along one axis, in the units of the CRS."""

    step: float  # zero if the axis has one pixel, and nothing states its size
    edge: float  # the outer edge of the first pixel


def _plain_transform(attrs: Mapping[str, Any]) -> _Transform | None:
    """Return the attribute `transform`, if it is the six or nine numbers of an upright grid."""
    try:
        a, b, c, d, e, f, *last_row = (float(number) for number in attrs["transform"])
    except (KeyError, TypeError, ValueError):
        return None
    is_upright = a != 0 and e != 0 and b == 0 and d == 0
    if is_upright and last_row in ([], [0, 0, 1]) and np.isfinite([a, c, e, f]).all():
        return a, b, c, d, e, f
    return None


def _is_on_lattice(spacing: _AxisSpacing, origin: float, step: float) -> bool:
    """Return whether an axis's first coordinate lies a whole number of steps from an origin."""
    if step == 0:
        return False
    steps = (spacing.edge + spacing.step / 2 - origin) / step
    return abs(steps - round(steps)) <= FITTED_TOLERANCE


class CfGeoreferencing:
    """The finder of the grids and swaths of one group's arrays. Arrays on one grid share it.

    Attributes
    ----------
    uneven
        For each dimension met so far whose coordinate is uneven: the fractional position of each
        pixel of the grid among the stored ones.
    warnings
        What has been assumed so far.
    """

    def __init__(
        self, group_name: str, variables: Mapping[str, CfVariable], attrs: Mapping[str, Any]
    ) -> None:
        self._group_name = group_name
        self._variables = variables
        self._group_attrs = attrs
        self._owner = f"{group_name}/"  # of attributes, in messages
        self._geometries: dict[str, Geometry] = {}
        self.uneven: dict[str, Floats] = {}
        self.warnings: list[str] = []

    def geometry_of(self, variable: CfVariable, axes: tuple[int, int]) -> Geometry:
        """Return the grid or swath of an array, given the numbers of its row and column axes."""
        y_dim, x_dim = (variable.dims[axis] for axis in axes)
        height, width = (variable.shape[axis] for axis in axes)
        shape = height, width
        mapping_name = self._grid_mapping_name(variable)
        array_attrs = {
            key: value
            for key, value in variable.attrs.items()
            if key.startswith(_ATTRIBUTE_PREFIXES) or key in _PLAIN_ATTRIBUTES
        }

        cache_key = repr((y_dim, x_dim, shape, mapping_name, array_attrs))
        if cache_key not in self._geometries:
            geometry: Geometry | None = None
            # An array with a grid mapping is on a grid, even if it also has 2-D latitudes.
            if not mapping_name:
                geometry = self._swath(y_dim, x_dim)
            if geometry is None:
                mapping = self._variables[mapping_name].attrs if mapping_name else {}
                attrs = {**self._group_attrs, **array_attrs}
                geometry = self._grid(y_dim, x_dim, shape, mapping, attrs)
            self._geometries[cache_key] = geometry
        return self._geometries[cache_key]

    def _grid_mapping_name(self, variable: CfVariable) -> str | None:
        """Return the name of the variable whose attributes hold an array's CRS, if there is one."""
        # CF's long form is `crs: x y`.
        stated_name = str(variable.attrs.get("grid_mapping", "")).partition(":")[0]
        for name in (stated_name, "spatial_ref", "crs"):
            if name in self._variables:
                return name
        return None

    def _grid(
        self,
        y_dim: str,
        x_dim: str,
        shape: Shape,
        mapping: Mapping[str, Any],
        attrs: Mapping[str, Any],
    ) -> Grid:
        """Return the grid that coordinates or attributes give, or else a grid without a CRS.

        `mapping` has the attributes of the grid mapping variable, and `attrs` those of the group
        and the array. Coordinates come first, since a crop made with xarray leaves the attributes
        stale.
        """
        has_coordinates = y_dim in self._variables and x_dim in self._variables
        stated = self._stated_transform(mapping, attrs)
        plain = _plain_transform(attrs)
        if not has_coordinates:
            if stated is None and plain:
                stated = plain
                self.warnings.append(
                    f"{self._group_name} has no coordinates, so it is placed by its attribute "
                    "transform, which is wrong if it has been cropped"
                )
            if stated is None:
                return Grid(crs=None, transform=_IDENTITY, shape=shape)
            return Grid(self._crs(mapping, attrs, x_dim), stated, shape)

        crs = self._crs(mapping, attrs, x_dim)
        to_crs_units = 1.0
        metres = self._metres_per_unit(x_dim, mapping)
        # Coordinates in kilometres or in scan angles are converted to the projection's own unit.
        if metres and crs and parse_crs(crs).is_projected:
            to_crs_units = metres / parse_crs(crs).axis_info[0].unit_conversion_factor

        a, b, c, d, e, f = stated or _IDENTITY
        height, width = shape
        x = self._spacing(x_dim, width, _AxisSpacing(a, c) if stated else None, to_crs_units)
        y = self._spacing(y_dim, height, _AxisSpacing(e, f) if stated else None, to_crs_units)

        if plain:
            x, y = self._placed_by_transform(x, y, plain)
        elif "epsg" in self._variables and stated is None:
            x, y = self._placed_without_transform(x, y)

        # A single row or column has a centre but no spacing, so its pixels are taken as square.
        side = abs(x.step or y.step or 1.0)
        if x.step == 0:
            x = _AxisSpacing(side, x.edge - side / 2)
        if y.step == 0:
            y = _AxisSpacing(-side, y.edge + side / 2)
        if b != 0 or d != 0:
            raise InputError(f"{self._group_name} is rotated, yet has 1-D coordinates")
        return Grid(crs, (x.step, 0.0, x.edge, 0.0, y.step, y.edge), shape)

    def _placed_by_transform(
        self, x: _AxisSpacing, y: _AxisSpacing, transform: _Transform
    ) -> tuple[_AxisSpacing, _AxisSpacing]:
        """Correct spacings whose coordinates are the corners of a transform's pixels.

        stackstac's are, unless it was asked for centres. A crop leaves the transform's origin
        stale, but the coordinates still lie on its lattice.
        """
        a, _, c, _, e, f = transform
        if x.step == 0:
            x = _AxisSpacing(a, x.edge - a / 2)
        if y.step == 0:
            y = _AxisSpacing(e, y.edge - e / 2)
        if not np.allclose(np.abs([x.step / a, y.step / e]), 1, rtol=FITTED_TOLERANCE):
            if "epsg" not in self._variables:  # not stackstac's, so they are centres
                return x, y
            self.warnings.append(
                f"{self._group_name} no longer has the pixels of its attribute transform, so its "
                "place is uncertain by half of one of those"
            )
        if _is_on_lattice(x, c, a) and _is_on_lattice(y, f, e):
            return x._replace(edge=x.edge + a / 2), y._replace(edge=y.edge + e / 2)
        return x, y

    def _placed_without_transform(
        self, x: _AxisSpacing, y: _AxisSpacing
    ) -> tuple[_AxisSpacing, _AxisSpacing]:
        """Correct the spacings of an array of stackstac's that has lost its attributes.

        By default, its coordinates are upper left corners at whole multiples of the pixel size.
        """
        are_corners = _is_on_lattice(x, 0, x.step) and _is_on_lattice(y, 0, y.step)
        self.warnings.append(
            f"{self._group_name} has stackstac's coordinate epsg but not its attribute transform, "
            f"so x and y are taken as the {'corners' if are_corners else 'centres'} of pixels"
        )
        if not are_corners:
            return x, y
        return x._replace(edge=x.edge + abs(x.step) / 2), y._replace(edge=y.edge - abs(y.step) / 2)

    def _stated_transform(
        self, mapping: Mapping[str, Any], attrs: Mapping[str, Any]
    ) -> _Transform | None:
        """Return any transform in GDAL's `GeoTransform` or GeoZarr's `spatial:transform`."""
        words = str(mapping.get("GeoTransform", "")).split()
        numbers = attribute_numbers({"GeoTransform": words}, "GeoTransform", self._owner)
        if len(numbers) == 6:
            c, a, b, f, d, e = numbers
            return a, b, c, d, e, f

        numbers = attribute_numbers(attrs, "spatial:transform", self._owner)
        if len(numbers) >= 6:
            a, b, c, d, e, f = numbers[:6]
            # With node registration, the origin is the first pixel's centre and not its corner.
            shift = 0.5 if attrs.get("spatial:registration") == "node" else 0.0
            return a, b, c - shift * (a + b), d, e, f - shift * (d + e)
        return None

    def _spacing(
        self, dim: str, size: int, stated: _AxisSpacing | None, to_crs_units: float
    ) -> _AxisSpacing:
        """Return the spacing of a coordinate, whose values times `to_crs_units` are pixel centres.

        The `stated` spacing is preferred if the values agree with it, since it is not rounded.
        """
        variable = self._variables[dim]
        stored = variable.values()
        if stored.dtype.kind not in "iuf" or stored.shape != (size,):
            raise InputError(f"{self._group_name}/{dim} is not a coordinate of {size} numbers")

        centres = self._unpacked(variable, stored.astype("f8"))
        if np.abs(centres).max() * to_crs_units > FARTHEST_METRES:
            to_crs_units = 1.0  # they were converted already, and kept their old units attribute
        centres = centres * to_crs_units
        if self._is_longitude(dim):
            centres = np.unwrap(centres, period=360)

        if size > 1:
            step = (centres[-1] - centres[0]) / (size - 1)
        elif stated:
            step = stated.step
        else:
            step = 0.0
        fitted = _AxisSpacing(float(step), float(centres[0] - step / 2))

        rounding = 0.0  # the error that the coordinate's own type may have caused
        if stored.dtype.kind == "f":
            rounding = 2 * float(np.spacing(np.abs(stored).max())) * to_crs_units

        candidates = [(stated or fitted, STATED_TOLERANCE), (fitted, FITTED_TOLERANCE)]
        for spacing, tolerance in candidates:
            expected = spacing.edge + spacing.step * (np.arange(size) + 0.5)
            error = np.abs(expected - centres).max()
            has_extent = spacing.step != 0 or size == 1
            if has_extent and error <= tolerance * abs(spacing.step) + rounding:
                return spacing

        if step != 0 and np.abs(np.diff(centres) / step - 1).max() <= UNEVEN_TOLERANCE:
            indices = np.arange(size, dtype="f8")
            self.uneven[dim] = np.interp(indices, (centres - centres[0]) / step, indices)
            return fitted
        raise InputError(
            f"{self._group_name}/{dim} is not evenly spaced, so it places no regular grid"
        )

    def _crs(self, mapping: Mapping[str, Any], attrs: Mapping[str, Any], x_dim: str) -> str | None:
        """Return the CRS as WKT, or None. Longitudes without a stated CRS are taken as WGS 84."""
        candidates = [mapping.get("crs_wkt"), mapping.get("spatial_ref")]
        candidates += [attrs.get(f"proj:{key}") for key in ("wkt2", "code", "projjson", "epsg")]
        gdal_crs = attrs.get("_CRS")
        if isinstance(gdal_crs, Mapping):
            candidates += [gdal_crs.get(key) for key in ("wkt", "projjson", "url")]
        try:
            for stated in candidates:
                if stated:
                    return wkt_of(stated) if isinstance(stated, str) else CRS(stated).to_wkt()
            if "grid_mapping_name" in mapping:
                return self._crs_from_parameters(mapping, x_dim)
        except (CRSError, KeyError) as error:
            raise InputError(
                f"{self._group_name} has a CRS that cannot be read: {error}"
            ) from error
        return wkt_of("EPSG:4326") if self._is_longitude(x_dim) else self._plain_crs(attrs, x_dim)

    def _plain_crs(self, attrs: Mapping[str, Any], x_dim: str) -> str | None:
        """Return the CRS in an attribute `crs` or a coordinate `epsg`, if either is one."""
        candidates = [attrs.get("crs")]
        if x_dim in self._variables:
            candidates.append(self._variables[x_dim].attrs.get("crs"))
        epsg = self._variables.get("epsg")
        if epsg and epsg.shape == ():
            candidates.append(f"EPSG:{epsg.values().item()}")
        for stated in candidates:
            if stated is not None:
                with suppress(CRSError):  # these names are in no convention, and may mean anything
                    return CRS(str(stated).removeprefix("+init=")).to_wkt()
        return None

    def _crs_from_parameters(self, mapping: Mapping[str, Any], x_dim: str) -> str:
        """Return the WKT of a CRS that is given by CF's named parameters."""
        parameters = dict(mapping)
        if "radius_of_sphere" in mapping:  # not CF's name, but GCTP's
            parameters.setdefault("earth_radius", mapping["radius_of_sphere"])
        # The false origin is in the units of the coordinates, but pyproj expects metres.
        metres = self._metres_per_unit(x_dim, mapping) or 1.0
        for key in ("false_easting", "false_northing"):
            numbers = attribute_numbers(mapping, key, self._owner)
            if numbers:
                parameters[key] = numbers[-1] * metres
        return CRS.from_cf(parameters).to_wkt()

    def _metres_per_unit(self, dim: str, mapping: Mapping[str, Any]) -> float | None:
        """Return the metres in one unit of a coordinate, or None if it needs no conversion.

        It needs one if it is in kilometres, or in the radians of a geostationary satellite's scan.
        """
        variable = self._variables.get(dim)
        units = str(variable.attrs.get("units")).lower() if variable else ""
        if re.fullmatch(r"km|kilomet(er|re)s?", units):
            return 1000.0
        satellite_heights = attribute_numbers(mapping, "perspective_point_height", self._owner)
        if satellite_heights and re.fullmatch(r"rad(ians?)?", units):
            return satellite_heights[0]
        return None

    def _swath(self, y_dim: str, x_dim: str) -> Swath | None:
        """Return the swath of two dimensions, or None if they have no 2-D latitude and longitude.

        In a store that tilestream wrote, the attribute `swath_frame` is the affine transform from
        a swath's pixels to a lattice of positions that all its swaths share (`Swath.frame`). Its
        further swaths are then derived from its first, whose latitude is named `lat`.
        """
        lat = self._find_coordinate((y_dim, x_dim), LATITUDE_HINTS)
        lon = self._find_coordinate((y_dim, x_dim), LONGITUDE_HINTS)
        if lat is None or lon is None:
            return None

        frame = attribute_numbers(lat.attrs, "swath_frame", self._owner)
        first_lat = self._variables.get("lat")
        if frame and first_lat and first_lat is not lat and "swath_frame" in first_lat.attrs:
            first_swath = self.geometry_of(first_lat, axes=(0, 1))
            assert isinstance(first_swath, Swath)
            a, _, c, _, e, f = attribute_numbers(first_lat.attrs, "swath_frame", self._owner)
            # Both are (rows, columns), in pixels of the first swath.
            step = frame[4] / e, frame[0] / a
            corner = (frame[5] - f) / e, (frame[2] - c) / a
            return first_swath.regridded((lat.shape[0], lat.shape[1]), step, corner)
        return Swath.of(self._unpacked(lat, lat.values()), self._unpacked(lon, lon.values()))

    def _find_coordinate(self, dims: tuple[str, str], hints: set[str]) -> CfVariable | None:
        """Return the first variable with just these dimensions that any of `hints` identifies."""
        for name, variable in self._variables.items():
            if variable.dims == dims and coordinate_hints(name, self._variables) & hints:
                return variable
        return None

    def _is_longitude(self, dim: str) -> bool:
        return bool(coordinate_hints(dim, self._variables) & LONGITUDE_HINTS)

    def _unpacked(self, variable: CfVariable, values: Array) -> Array:
        """Apply a variable's scale and offset to its values."""
        scale: float = attribute_number(variable.attrs, "scale_factor", self._owner, default=1)
        offset: float = attribute_number(variable.attrs, "add_offset", self._owner, default=0)
        if scale == 1 and offset == 0:
            return values
        return values * scale + offset
