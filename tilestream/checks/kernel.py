"""The test case of a pixel, window, gather or reduce kernel, which runs alone in a recipe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tilestream.checks.synthetic import TIMED_SHAPE, Arrays, Noise, Timing, as_raster, time_run
from tilestream.device.discovery import Devices
from tilestream.geometry.grid_metrics import grid_metrics
from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.declarations import (
    GatherKernel,
    Input,
    Kernel,
    Output,
    Parameter,
    ReduceKernel,
    Table,
    WindowKernel,
)
from tilestream.kernels.signature import read_signature
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Margin, Shape
from tilestream.model.recipe import BandGroup, Recipe, Step
from tilestream.model.sensor import load_sensor
from tilestream.products.api import in_memory
from tilestream.products.options import Options

DEFAULT_BAND_COUNT = 3  # of a `many` input or output, unless a parameter's length sets it

# The size, in pixels, of the cells of a gather kernel's rasters. Most get coarser cells.
COARSER_CELLS = 1.7
FINER_CELLS = 0.4
KERNELS_OF_FINER_CELLS = ("block_statistics", "block_entropy", "plane_gradient")
_RASTER_SHRINK = 1.05  # so that a gathered raster leaves the last pixels uncovered


class MissingParameterError(InputError):
    """A kernel cannot be checked, because a parameter has neither a default nor a given value."""

    def __init__(self, kernel: Kernel, parameter: str) -> None:
        super().__init__(f"{kernel.name} needs a value for {parameter}; give it with --set")


class KernelCase:
    """One kernel, with synthetic input and a value for each of its parameters.

    Inputs and results are arrays of (band, y, x) by name. They have one band unless they are
    declared as `many`.

    Attributes
    ----------
    gathered_cell_size
        The size, in pixels, of the cells of the inputs that the kernel gathers from another grid.
    band_count
        The number of bands of a `many` input or output.
    """

    def __init__(self, kernel: Kernel, parameters: Mapping[str, Any], device: Devices) -> None:
        self.kernel = kernel
        self.device = device
        self._argument_types = read_signature(kernel).arguments
        is_finer = kernel.name in KERNELS_OF_FINER_CELLS
        self.gathered_cell_size = FINER_CELLS if is_finer else COARSER_CELLS
        self.parameters = _parameter_values(kernel, parameters)

        per_band = [self.parameters[name] for name in _per_band_parameters(kernel)]
        lengths = [np.size(value) for value in per_band if np.ndim(value) > 0]
        self.band_count = max(lengths, default=DEFAULT_BAND_COUNT)

    @property
    def halo(self) -> int:
        """The widest side of a window kernel's halo, in pixels; 0 for the other kinds."""
        if not isinstance(self.kernel, WindowKernel):
            return 0
        halo = self.kernel.halo
        return max(Margin.of(halo(self.parameters) if callable(halo) else halo))

    def cell_size(self, input_name: str) -> float:
        """Return the size of an input's cells in pixels, which is 1 unless it is gathered."""
        return self.gathered_cell_size if self._is_gathered(input_name) else 1

    def inputs(self, shape: Shape) -> Arrays:
        """Return random values within each input's typical span, for a scene of `shape`."""
        arrays = {}
        for seed, item in enumerate(self.kernel.inputs):
            height, width = shape
            if self._is_gathered(item.name):
                pixels_per_cell = self.gathered_cell_size * _RASTER_SHRINK
                height = int(height / pixels_per_cell)
                width = int(width / pixels_per_cell)
            noise = Noise((height, width), seed)
            lines = noise.line(*item.typical, self.band_count if item.many else 1).astype("f4")
            if item.whole:
                lines = np.floor(lines)
            arrays[item.name] = noise.spread(lines)

        if self.kernel.name == "log_covariance_water_vapour":
            # It rejects every window in which its two bands are not correlated.
            arrays["bt_j"] = 0.85 * arrays["bt_i"] + 0.1 * arrays["bt_j"] + 13
        return arrays

    def reference_arguments(self, inputs: Arrays, shape: Shape) -> dict[str, Any]:
        """Return the keyword arguments for the kernel's `reference`, with arrays in float64.

        A gather kernel's also gets `y` and `x`: the centre of each pixel, in cells.
        """
        arguments = {}
        for item in self.kernel.inputs:
            values = inputs[item.name].astype("f8")
            arguments[item.name] = values if item.many else values[0]
        if isinstance(self.kernel, GatherKernel):
            rows, cols = np.indices(shape)
            arguments["y"] = (rows + 0.5) / self.gathered_cell_size
            arguments["x"] = (cols + 0.5) / self.gathered_cell_size
        return arguments | self.parameters

    def run(self, inputs: Arrays, shape: Shape, **options: Any) -> Arrays:
        """Run the kernel and return its outputs. `options` are as for `scene_and_options`."""
        product, _ = in_memory(*self.scene_and_options(inputs, shape, **options))
        results = {}
        for output in self.kernel.outputs:
            template = _variable_template("out", output)
            roles = self._roles if output.many else self._roles[:1]
            bands = [product[template.format(group=role)].values for role in roles]
            results[output.name] = np.array(bands)
        return results

    def results(self, shape: Shape, **options: Any) -> Arrays:
        """Run the kernel on its synthetic input, and return its outputs."""
        return self.run(self.inputs(shape), shape, **options)

    def timing(self) -> Timing:
        """Measure the kernel's speed on its synthetic input."""
        return time_run(*self.scene_and_options(self.inputs(TIMED_SHAPE), TIMED_SHAPE))

    def scene_and_options(
        self, inputs: Arrays, shape: Shape, kernel: Kernel | None = None, **options: Any
    ) -> tuple[xr.Dataset, Options]:
        """Return a scene, and the options of a run that computes only this kernel on it.

        The scene is blank: it only sets the grid and the group of bands. The inputs go in as
        settings. `kernel` is a variant to run instead, and `options` are those of `Options`.
        """
        # The parameters have their coefficients already.
        kernel = replace(kernel or self.kernel, coefficients=None)

        blank = as_raster(np.broadcast_to(np.uint8(0), shape))
        bands = {
            role: blank.assign_attrs(wavelength=number)
            for number, role in enumerate(self._roles, 1)
        }

        settings = {}
        for item in kernel.inputs:
            template = _variable_template("in", item)
            for role, values in zip(self._roles, inputs[item.name], strict=False):
                raster = as_raster(values, self.cell_size(item.name), units=item.units or "")
                settings[template.format(group=role)] = raster

        recipe = self._recipe(kernel)
        options |= {"settings": settings, "device": self.device, "dtype": "float32"}
        return xr.Dataset(bands), Options(recipe=recipe, plugins=[kernel], **options)

    @property
    def _roles(self) -> list[str]:
        """The roles of the scene's bands, whose wavelengths are 1, 2, 3 and so on."""
        return [f"b{index}" for index in range(self.band_count)]

    def _is_gathered(self, input_name: str) -> bool:
        return self._argument_types[input_name] == "raster"

    def _recipe(self, kernel: Kernel) -> Recipe:
        """Return a recipe that runs the kernel from the variables `in_*` to `out_*`."""
        takes: dict[str, Any] = {
            item.name: _variable_template("in", item) for item in kernel.inputs
        }
        for name, value in self.parameters.items():
            takes[name] = np.asarray(value).tolist()
        for name in _per_band_parameters(kernel):
            # Its length may be all that tells the kernel how many bands there are.
            takes[name] = np.resize(takes[name], self.band_count).tolist()

        variables = {output.name: _variable_template("out", output) for output in kernel.outputs}
        tables = {output.name: f"table_{output.name}" for output in kernel.outputs if output.table}
        steps = [Step(kernel=kernel.name, takes=takes, gives=variables | tables)]

        # A product holds only rasters, so each table's values are painted over the scene.
        for name, table in tables.items():
            painting = Step(
                kernel="paint",
                takes={"zone": "slot", "values": table},
                gives={"painted": variables[name]},
            )
            steps.append(painting)
        bins = kernel.bins if isinstance(kernel, ReduceKernel) else 1
        bin_count = bins(self.parameters) if callable(bins) else bins
        # Each pixel shows one bin of a table. The prime makes each row start at another bin.
        slot = f"(grid_column + 67*grid_row) % {bin_count}"

        return Recipe(
            format=1,
            name="check",
            outputs=[*variables.values(), "quality"],
            mask=[],
            bands={"group": BandGroup(between=(1, self.band_count))},
            steps=steps,
            expressions={"slot": slot} if tables else {},
        )


def _variable_template(prefix: str, item: Input | Output) -> str:
    """Return the recipe's name for an input or output. In a `many` one, {group} is each role."""
    name = f"{prefix}_{item.name}"
    return name + "_{group}" if item.many else name


def _per_band_parameters(kernel: Kernel) -> list[str]:
    """Return the names of the parameters that have a value for each band."""
    return [item.name for item in kernel.parameters if isinstance(item, Parameter) and item.many]


def _parameter_values(kernel: Kernel, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a value for each of a kernel's parameters, or raise MissingParameterError.

    The first of these counts: the override, the kernel's first coefficient set, a default other
    than zero, a typical value, a default of zero.
    """
    typical = _typical_parameters()
    values: dict[str, Any] = {}
    for item in kernel.parameters:
        if item.default in (None, 0):
            values[item.name] = typical.get(item.name, item.default)
        else:
            values[item.name] = item.default

    coefficient_sets = read_sets(kernel.coefficients) if kernel.coefficients else {}
    if coefficient_sets:
        first_set = next(iter(coefficient_sets.values()))
        first_band = next(iter(first_set.bands), None)
        published = first_set.for_band(first_band)
        values |= {name: published[name] for name in values if name in published}
    values.update(overrides)

    for item in kernel.parameters:
        if isinstance(item, Table) and item.load and isinstance(values[item.name], str):
            values[item.name] = item.load(values[item.name])
    for name, value in values.items():
        if value is None:
            raise MissingParameterError(kernel, name)
    return values


def _typical_parameters() -> dict[str, Any]:
    """Return values for the parameters that, in a real run, come from the scene or the user."""
    thermal = load_sensor("landsat-8").bands["tir1"]
    grid = Grid(crs=None, transform=(30, 0, 0, 0, -30, 0), shape=(100, 100))
    return {
        "k1": thermal.k1,
        "k2": thermal.k2,
        "wavelength": thermal.wavelength,
        "legend": "igbp",
        "stored_scale": 3e-3,
        "stored_offset": -0.01,
        "counts_per_radiance": 1.3,
        "sun_elevation": 50,
        "sun_azimuth": 140,
        "grid_latitude": 45,
        "scene_day": 11500,
        "before_day": 11490,
        "coarse_before_day": 11490,
        "after_day": 11530,
        "coarse_after_day": 11530,
        "zones": 4,
        "classes": 4,
        "values": [3, 1, 4, 1.5],
        "lattice": np.arange(4096) / 1000,
        **grid_metrics(grid),
    }
