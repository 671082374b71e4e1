"""Bands and grids from arrays described by the CF and GeoZarr conventions."""

import base64
import re
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, parse_crs, wkt_of
from tilestream.model.scene import (
    BAND_CONSTANTS,
    OPTICAL,
    SCENE_CONSTANTS,
    Array,
    Band,
    Raster,
    Scene,
    is_thermal,
)
from tilestream.model.swath import Geometry, Swath

FORMAT = 1  # of products and scene stores
MOSAIC_FORMAT = 2
_MEANING = ("long_name", "standard_name", "flag_values", "flag_masks", "flag_meanings")
_DEGREES = ("degree", "degrees")
_LON = {"lon", "longitude", *(unit + end for unit in _DEGREES for end in ("_east", "_e", "e"))}
_LAT = {"lat", "latitude", *(unit + end for unit in _DEGREES for end in ("_north", "_n", "n"))}
_X = {"x", "easting", "projection_x_coordinate", *_LON}
_Y = {"y", "northing", "projection_y_coordinate", *_LAT}
_FARTHEST = 1e8  # metres from a projection's origin


@dataclass(frozen=True)
class CfVariable:
    """An array of a Zarr group or an xarray Dataset.

    `raster` takes its row and column axes, and an index of which the other axes' entries count.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    values: Callable[[], Array]
    raster: Callable[[tuple[int, int], tuple[int, ...]], Raster]
    unwritten: float | None = None  # what an absent chunk holds, if nothing says it is no-data


def plane_index(
    plane: Sequence[int], axes: tuple[int, int], spans: Sequence[Any]
) -> tuple[Any, ...]:
    """Selects `spans` of the rows and columns of one plane."""
    return tuple(spans[axes.index(axis)] if axis in axes else at for axis, at in enumerate(plane))


class CfGroup:
    def __init__(
        self,
        name: str,
        variables: Mapping[str, CfVariable],
        attrs: Mapping[str, Any],
        child: Callable[[str], "CfGroup | None"] = lambda name: None,
    ):
        self.name, self.variables, self.attrs, self.child = name, variables, attrs, child
        self._grids: dict[str, Geometry] = {}
        about = attrs.get("tilestream")
        self.provenance = about = about if isinstance(about, Mapping) else {}
        latest = MOSAIC_FORMAT if about.get("kind") == "mosaic" else FORMAT
        if about and about.get("format") not in range(1, latest + 1):
            raise InputError(f"{name} is in format {about.get('format')}; upgrade tilestream")

    @property
    def images(self) -> list[str]:
        planes = (name for name, variable in self.variables.items() if len(variable.dims) > 1)
        bounds = {str(variable.attrs.get("bounds")) for variable in self.variables.values()}
        return [name for name in planes if name not in bounds and not self._hints(name) & (_X | _Y)]

    def scene(self, fallback_id: str) -> Scene:
        bands, unusable = {}, {}
        for name in self.images:
            role = name if name.lower() in self.variables else name.lower()
            try:
                bands[role] = self.band(name, role)
            except InputError as error:  # it only matters if the band is needed
                unusable[role] = str(error)
        text = {key: str(v) for key in ("id", "sensor", "datetime") if (v := self.attrs.get(key))}
        constants = {k: self._numbers(self.attrs, k)[0] for k in SCENE_CONSTANTS if k in self.attrs}
        if not constants.get("surface_reflectance"):
            constants.pop("surface_reflectance", None)
        if any(role.startswith("reflectance_") for role in bands):  # as in a product of ours
            constants["surface_reflectance"] = 1
        identity = text.get("id", fallback_id), text.get("sensor"), text.get("datetime")
        scene = Scene(*identity, bands, unusable, constants, provenance=self.provenance)
        overpass = self.attrs.get("overpass")
        return replace(
            scene,
            processing=str(self.provenance.get("processing", "")),
            overpass=None if overpass is None else str(overpass),
        )

    def band(self, name: str, role: str = "", step: int | None = None) -> Band:
        """`step` picks along `time`, which an array with several needs."""
        variable = self.variables[name]
        attrs, axes = variable.attrs, self._axes(name, "" if step is None else "time")
        steps = dict(zip(variable.dims, variable.shape, strict=True)).get("time", 1)
        if not 0 <= (step or 0) < steps:
            raise InputError(f"{self.name}/{name} has no step {step}; it has {steps}")
        plane = tuple(step or 0 if dim == "time" else 0 for dim in variable.dims)
        raster = variable.raster(axes, plane)

        def number(key: str) -> Any:
            return next(iter(self._numbers(attrs, key, name)), None)

        nodata = [*self._numbers(attrs, "_FillValue", name)]
        nodata += self._numbers(attrs, "missing_value", name)
        # Zero is Zarr's default fill, and a true value of much but a sensor's counts.
        counts = raster.dtype.kind in "iu" and (role in OPTICAL or is_thermal(role))
        if not nodata and variable.unwritten is not None and "flag_masks" not in attrs:
            nodata = [variable.unwritten] if variable.unwritten or counts else []
        if str(attrs.get("_Unsigned")).lower() == "true" and raster.dtype.kind == "i":
            raise InputError(f"{raster.name} is marked _Unsigned; save it in an unsigned type")
        scale, offset = number("scale_factor"), number("add_offset") or 0.0
        if scale == 0 or not np.isfinite([scale or 1, offset]).all():
            raise InputError(f"{raster.name} has scale_factor {scale} and add_offset {offset}")
        constants = {key: number(key) for key in BAND_CONSTANTS if key in attrs}
        limits = self._numbers(attrs, "valid_range", name) or [
            -np.inf if (low := number("valid_min")) is None else low,
            np.inf if (high := number("valid_max")) is None else high,
        ]
        return Band(
            raster,
            self._grid(variable, axes),
            scale or 1.0,
            offset,
            tuple(nodata),
            units=str(attrs.get("units") or "") or None,
            saturation=number("saturation"),
            flag_scheme=attrs.get("flag_scheme"),
            stored_range=(limits[0], limits[-1]),
            is_corrected=attrs.get("standard_name") == "surface_temperature",
            constants=constants,
            cf_attributes={
                key: np.asarray(attrs[key]).tolist() for key in _MEANING if key in attrs
            },
        )

    def _numbers(self, attrs: Mapping[str, Any], key: str, name: str = "") -> list[float]:
        value = attrs.get(key)
        try:
            if key == "_FillValue" and isinstance(value, str) and len(value) == 12 and "=" in value:
                return list(struct.unpack("<d", base64.b64decode(value)))  # xarray's form in v3
            return [] if value is None else [float(v) for v in np.ravel(value)]
        except (TypeError, ValueError, struct.error):
            raise InputError(f"{self.name}/{name}: {key}={value!r} is not a number") from None

    def _hints(self, dim: str) -> set[str]:
        attrs = self.variables[dim].attrs if dim in self.variables else {}
        hints = (dim, *(attrs.get(key) for key in ("axis", "standard_name", "units")))
        return {str(hint).lower() for hint in hints}

    def _axes(self, name: str, chosen: str) -> tuple[int, int]:
        dims, shape = self.variables[name].dims, self.variables[name].shape
        if 0 in shape:
            raise InputError(f"{self.name}/{name} is empty; is a slice the wrong way round?")
        found = [[n for n, dim in enumerate(dims) if self._hints(dim) & k] for k in (_Y, _X)]
        axes = (found[0][0], found[1][0]) if all(found) else (len(dims) - 2, len(dims) - 1)
        for axis, (dim, size) in enumerate(zip(dims, shape, strict=True)):
            if axis not in axes and size != 1 and dim != chosen:
                raise InputError(f"{self.name}/{name} has {size} steps along {dim}; select one")
        return axes

    def _grid(self, variable: CfVariable, axes: tuple[int, int]) -> Geometry:
        y, x = (variable.dims[axis] for axis in axes)
        shape = variable.shape[axes[0]], variable.shape[axes[1]]
        named = str(variable.attrs.get("grid_mapping", "")).partition(":")[0]
        holder = next((n for n in (named, "spatial_ref", "crs") if n in self.variables), None)
        mapping = self.variables[holder].attrs if holder else {}
        own = {
            k: v for k, v in variable.attrs.items() if k.startswith(("proj:", "spatial:", "_CRS"))
        }
        key = repr((y, x, shape, holder, own))
        if key not in self._grids and not holder and (swath := self._swath(y, x)):
            self._grids[key] = swath
        if key not in self._grids:
            attrs = {**self.attrs, **own}
            placed = y in self.variables and x in self.variables
            stated = self._stated_transform(mapping, attrs)
            crs = self._crs(mapping, attrs, x) if placed or stated else None
            transform = stated or (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
            if placed:  # coordinates come first: a crop made with xarray leaves attributes stale
                a, b, c, d, e, f = transform
                metres, unit = self._metres(x, mapping), 1.0
                if metres and crs and parse_crs(crs).is_projected:
                    unit = metres / parse_crs(crs).axis_info[0].unit_conversion_factor
                across = self._spacing(x, shape[1], (a, c) if stated else None, unit)
                down = self._spacing(y, shape[0], (e, f) if stated else None, unit)
                # A single row or column has a centre but no spacing: take its pixels as square.
                side = abs(across[0] or down[0] or 1.0)
                across = across if across[0] else (side, across[1] - side / 2)
                down = down if down[0] else (-side, down[1] + side / 2)
                if b or d:
                    raise InputError(f"{self.name} is rotated, yet has 1-D coordinates")
                transform = (across[0], 0.0, across[1], 0.0, down[0], down[1])
            self._grids[key] = Grid(crs, transform, shape)
        return self._grids[key]

    def _swath(self, y: str, x: str) -> Swath | None:
        """From 2-D latitude and longitude. A store's further swaths are framed on its first."""
        planes = [n for n, v in self.variables.items() if v.dims == (y, x)]
        lat, lon = (
            next((self.variables[n] for n in planes if self._hints(n) & names), None)
            for names in (_LAT, _LON)
        )
        if not (lat and lon):
            return None
        frame, base = self._numbers(lat.attrs, "swath_frame"), self.variables.get("lat")
        if frame and base and base is not lat and "swath_frame" in base.attrs:
            first = self._grid(base, (0, 1))
            assert isinstance(first, Swath)
            a, _, c, _, e, f = self._numbers(base.attrs, "swath_frame")
            step, corner = (frame[4] / e, frame[0] / a), ((frame[5] - f) / e, (frame[2] - c) / a)
            return first.regridded((lat.shape[0], lat.shape[1]), step, corner)
        return Swath.of(self._unpacked(lat, lat.values()), self._unpacked(lon, lon.values()))

    def _unpacked(self, variable: CfVariable, values: Array) -> Array:
        scale = next(iter(self._numbers(variable.attrs, "scale_factor")), 1)
        offset = next(iter(self._numbers(variable.attrs, "add_offset")), 0)
        return values if (scale, offset) == (1, 0) else values * scale + offset

    def _metres(self, dim: str, mapping: Mapping[str, Any]) -> float | None:
        """In a unit of a coordinate that is in kilometres, or a geostationary scan's radians."""
        variable = self.variables.get(dim)
        units = str(variable.attrs.get("units")).lower() if variable else ""
        if re.fullmatch(r"km|kilomet(er|re)s?", units):
            return 1000.0
        height = self._numbers(mapping, "perspective_point_height")
        return height[0] if height and re.fullmatch(r"rad(ians?)?", units) else None

    def _stated_transform(self, mapping: Mapping[str, Any], attrs: Mapping[str, Any]) -> Any:
        gdal = {"GeoTransform": str(mapping.get("GeoTransform", "")).split()}
        if len(numbers := self._numbers(gdal, "GeoTransform")) == 6:
            return tuple(numbers[i] for i in (1, 2, 0, 4, 5, 3))
        if len(numbers := self._numbers(attrs, "spatial:transform")) >= 6:
            a, b, c, d, e, f = numbers[:6]
            half = 0.5 * (attrs.get("spatial:registration") == "node")
            return a, b, c - half * (a + b), d, e, f - half * (d + e)
        return None

    def _spacing(
        self, dim: str, size: int, stated: tuple[float, float] | None, unit: float
    ) -> tuple[float, float]:
        """The step of a coordinate, and the outer edge of its first pixel, times `unit`."""
        stored = self.variables[dim].values()
        if stored.dtype.kind not in "iuf" or stored.shape != (size,):
            raise InputError(f"{self.name}/{dim} is not a coordinate of {size} numbers")
        centres = self._unpacked(self.variables[dim], stored.astype("f8"))
        if np.abs(centres).max() * unit > _FARTHEST:  # converted already, under the old units
            unit = 1.0
        centres = centres * unit
        if self._hints(dim) & _LON:
            centres = np.unwrap(centres, period=360)
        step = (centres[-1] - centres[0]) / (size - 1) if size > 1 else stated[0] if stated else 0
        rounding = 2 * float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0
        rounding *= unit
        fitted = float(step), float(centres[0] - step / 2)
        for (step, edge), slack in ((stated or fitted, 1e-6), (fitted, 0.01)):
            error = np.abs(edge + step * (np.arange(size) + 0.5) - centres).max()
            if (step or size == 1) and error <= slack * abs(step) + rounding:
                return step, edge
        raise InputError(f"{self.name}/{dim} is not evenly spaced, so it places no regular grid")

    def _crs(self, mapping: Mapping[str, Any], attrs: Mapping[str, Any], x: str) -> str | None:
        gdal = attrs.get("_CRS") if isinstance(attrs.get("_CRS"), Mapping) else {}
        stated = [mapping.get("crs_wkt"), mapping.get("spatial_ref")]
        stated += [attrs.get(f"proj:{key}") for key in ("wkt2", "code", "projjson", "epsg")]
        stated += [gdal.get(key) for key in ("wkt", "projjson", "url")] if gdal else []
        try:
            if text := next(filter(None, stated), None):
                return wkt_of(text) if isinstance(text, str) else CRS(text).to_wkt()
            if "grid_mapping_name" in mapping:
                metres = self._metres(x, mapping) or 1.0  # the false origin is in the same units
                origin = {
                    key: value * metres
                    for key in ("false_easting", "false_northing")
                    for value in self._numbers(mapping, key)
                }
                return CRS.from_cf({**mapping, **origin}).to_wkt()
        except (CRSError, KeyError) as error:
            raise InputError(f"{self.name} has a CRS that cannot be read: {error}") from error
        return wkt_of("EPSG:4326") if self._hints(x) & _LON else None
