"""A group of arrays with CF attributes, and its conversion to bands and a scene."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tilestream.io.formats.cf.band_dimension import with_bands_apart
from tilestream.io.formats.cf.georeferencing import CfGeoreferencing
from tilestream.io.formats.cf.times import single_time
from tilestream.io.formats.cf.uneven import on_even_grid
from tilestream.io.formats.cf.variable import (
    X_HINTS,
    Y_HINTS,
    CfVariable,
    attribute_number,
    attribute_numbers,
    coordinate_hints,
)
from tilestream.model.errors import InputError
from tilestream.model.scene import (
    BAND_CONSTANTS,
    OPTICAL,
    SCENE_CONSTANTS,
    Band,
    Raster,
    Scene,
    is_thermal,
)
from tilestream.model.sensor import find_sensor

# The latest versions of tilestream's stored formats.
FORMAT = 1  # of products and scene stores
MOSAIC_FORMAT = 2

# The attributes that say what an array's values mean, which its band carries along.
_DESCRIPTIVE_KEYS = ("long_name", "standard_name", "flag_values", "flag_masks", "flag_meanings")


class CfGroup:
    """The arrays and attributes of a Zarr group, a netCDF file or an xarray Dataset.

    Attributes
    ----------
    name
        What the group is called in messages.
    child
        Opens a subgroup by its name, and returns None if there is no such group.
    provenance
        The attribute `tilestream`, which is empty unless tilestream wrote the group.
    """

    def __init__(
        self,
        name: str,
        variables: Mapping[str, CfVariable],
        attrs: Mapping[str, Any],
        child: Callable[[str], "CfGroup | None"] = lambda name: None,
    ):
        variables, attrs = with_bands_apart(name, variables, attrs)
        self.name = name
        self.variables = variables
        self.attrs = attrs
        self.child = child
        self._georeferencing = CfGeoreferencing(name, variables, attrs)

        provenance = attrs.get("tilestream")
        self.provenance = provenance if isinstance(provenance, Mapping) else {}
        stored_format = self.provenance.get("format")
        latest_format = MOSAIC_FORMAT if self.provenance.get("kind") == "mosaic" else FORMAT
        if self.provenance and stored_format not in range(1, latest_format + 1):
            raise InputError(f"{name} is in format {stored_format}; upgrade tilestream")

    @property
    def images(self) -> list[str]:
        """The names of the arrays with two or more dimensions, but for coordinates and bounds."""
        bounds = {str(variable.attrs.get("bounds")) for variable in self.variables.values()}
        names = []
        for name, variable in self.variables.items():
            is_coordinate = coordinate_hints(name, self.variables) & (X_HINTS | Y_HINTS)
            if len(variable.dims) > 1 and name not in bounds and not is_coordinate:
                names.append(name)
        return names

    def scene(self, fallback_id: str) -> Scene:
        """Return the group as a scene, whose id is `fallback_id` unless an attribute gives one.

        Each image becomes a band. Its role is its name, in lower case unless that name is taken.
        """
        bands = {}
        unusable = {}
        for name in self.images:
            role = name if name.lower() in self.variables else name.lower()
            try:
                bands[role] = self.band(name, role)
            except InputError as error:  # it only matters if the band is needed
                unusable[role] = str(error)

        constants = {
            key: attribute_numbers(self.attrs, key, f"{self.name}/")[0]
            for key in SCENE_CONSTANTS
            if key in self.attrs
        }
        if not constants.get("surface_reflectance"):  # a scene says no by leaving it out
            constants.pop("surface_reflectance", None)
        if any(role.startswith("reflectance_") for role in bands):  # as in a product of ours
            constants["surface_reflectance"] = 1

        overpass = self.attrs.get("overpass")
        time = self._text_attribute("datetime")
        if time is None and not self.provenance:  # a mosaic's step is a period, and no instant
            time = single_time(self.variables)
        return Scene(
            id=self._text_attribute("id") or self._text_coordinate("id") or fallback_id,
            sensor=self._text_attribute("sensor") or self._sensor_of_platform(),
            datetime=time,
            warnings=tuple(self._georeferencing.warnings),
            bands=bands,
            unusable=unusable,
            constants=constants,
            provenance=self.provenance,
            processing=str(self.provenance.get("processing", "")),
            overpass=None if overpass is None else str(overpass),
        )

    def _text_attribute(self, key: str) -> str | None:
        """Return an attribute of the group as text, or None if it is absent or empty."""
        value = self.attrs.get(key)
        if isinstance(value, np.ndarray):  # as a netCDF file gives a list
            value = value.tolist()
        return str(value) if value else None

    def _text_coordinate(self, name: str) -> str | None:
        """Return the text of a coordinate of one value, as stackstac makes of an item's fields."""
        variable = self.variables.get(name)
        if variable is None or variable.shape not in ((), (1,)):
            return None
        return next(iter(variable.texts()), None)

    def _sensor_of_platform(self) -> str | None:
        """Return the name of the sensor that a coordinate or attribute `platform` tells, if any."""
        platform = self._text_coordinate("platform") or self._text_attribute("platform")
        sensor = find_sensor(platform) if platform else None
        return sensor.name if sensor else None

    def band(self, name: str, role: str = "", step: int | None = None) -> Band:
        """Return an array as a band.

        `role` is what the band will be used for, which decides whether a zero may be no-data.
        `step` is the position along `time`, and is required if the array has several.
        """
        variable = self.variables[name]
        attrs = variable.attrs
        owner = f"{self.name}/{name}"

        axes = self._image_axes(name, is_step_chosen=step is not None)
        time_index = step or 0
        step_count = variable.sizes.get("time", 1)
        if not 0 <= time_index < step_count:
            raise InputError(f"{owner} has no step {step}; it has {step_count}")
        positions = tuple(time_index if dim == "time" else 0 for dim in variable.dims)
        raster = variable.raster(axes, positions)

        nodata = _nodata_values(variable, raster, role, owner)
        if str(attrs.get("_Unsigned")).lower() == "true" and raster.dtype.kind == "i":
            raise InputError(f"{raster.name} is marked _Unsigned; save it in an unsigned type")
        scale = attribute_number(attrs, "scale_factor", owner)
        offset = attribute_number(attrs, "add_offset", owner) or 0.0
        if scale == 0 or not np.isfinite([scale or 1, offset]).all():
            raise InputError(f"{raster.name} has scale_factor {scale} and add_offset {offset}")
        constants = {
            key: attribute_number(attrs, key, owner) for key in BAND_CONSTANTS if key in attrs
        }
        valid_range = _valid_range(attrs, owner)

        band = Band(
            raster,
            self._georeferencing.geometry_of(variable, axes),
            scale=scale or 1.0,
            offset=offset,
            nodata=nodata,
            units=str(attrs.get("units") or "") or None,
            saturation=attribute_number(attrs, "saturation", owner),
            names=(name,),
            flag_scheme=attrs.get("flag_scheme"),
            stored_range=valid_range,
            is_corrected=attrs.get("standard_name") == "surface_temperature",
            constants=constants,
            cf_attributes={
                key: np.asarray(attrs[key]).tolist() for key in _DESCRIPTIVE_KEYS if key in attrs
            },
        )
        rows, cols = (self._georeferencing.uneven.get(variable.dims[axis]) for axis in axes)
        if rows is None and cols is None:
            return band
        return on_even_grid(band, rows, cols)

    def _image_axes(self, name: str, is_step_chosen: bool) -> tuple[int, int]:
        """Return the numbers of an array's row axis and column axis.

        They are the last two, unless the coordinates identify both. Every other axis must have
        length 1, but for `time` if a step along it has been chosen.
        """
        variable = self.variables[name]
        if 0 in variable.shape:
            raise InputError(f"{self.name}/{name} is empty; is a slice the wrong way round?")

        hints = [coordinate_hints(dim, self.variables) for dim in variable.dims]
        y_axes = [axis for axis, words in enumerate(hints) if words & Y_HINTS]
        x_axes = [axis for axis, words in enumerate(hints) if words & X_HINTS]
        if y_axes and x_axes:
            axes = y_axes[0], x_axes[0]
        else:
            axes = len(variable.dims) - 2, len(variable.dims) - 1

        unchosen = {}
        for axis, (dim, size) in enumerate(zip(variable.dims, variable.shape, strict=True)):
            is_chosen = is_step_chosen and dim == "time"
            if axis not in axes and size != 1 and not is_chosen:
                unchosen[dim] = size
        if unchosen:
            steps = " and ".join(f"{size} steps along {dim}" for dim, size in unchosen.items())
            selection = ", ".join(f"{dim}=0" for dim in unchosen)
            calls = f".isel({selection})"
            # With this attribute, xarray would round NCEP's water vapour to 8 kg/m2 as it saves.
            if "least_significant_digit" in variable.attrs:
                calls += ".drop_encoding()"
            raise InputError(
                f"{self.name}/{name} has {steps}; select one with xarray, as in "
                f"{calls}, and give that, or save it with .to_netcdf() or .to_zarr()"
            )
        return axes


def _nodata_values(
    variable: CfVariable, raster: Raster, role: str, owner: str
) -> tuple[float, ...]:
    """Return the stored values that mean no-data: those in the attributes, or else Zarr's fill."""
    attrs = variable.attrs
    stated = attribute_numbers(attrs, "_FillValue", owner)
    stated += attribute_numbers(attrs, "missing_value", owner)
    # The Open Data Cube's attribute. NaN is no-data whether or not it is stated.
    for value in attribute_numbers(attrs, "nodata", owner):
        if value not in stated:
            stated = [other for other in dict.fromkeys(stated) if not np.isnan(other)] + [value]
    if stated or variable.unwritten is None or "flag_masks" in attrs:
        return tuple(stated)

    # Zero is Zarr's default fill, and is a true value of most things, but not of a sensor's counts.
    is_sensor_counts = raster.dtype.kind in "iu" and (role in OPTICAL or is_thermal(role))
    if variable.unwritten != 0 or is_sensor_counts:
        return (variable.unwritten,)
    return ()


def _valid_range(attrs: Mapping[str, Any], owner: str) -> tuple[float, float]:
    """Return the lowest and the highest valid stored value, which are infinite if not stated."""
    limits = attribute_numbers(attrs, "valid_range", owner)
    if limits:
        return limits[0], limits[-1]
    lowest = attribute_number(attrs, "valid_min", owner, default=-np.inf)
    highest = attribute_number(attrs, "valid_max", owner, default=np.inf)
    return lowest, highest
