"""A pixel, window, gather or reduce kernel, alone in a recipe."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tilestream.checks.synthetic import TIMED_SHAPE, Arrays, Noise, Timing, image, timed
from tilestream.device.discovery import Devices
from tilestream.geometry.grid_metrics import grid_metrics
from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.declarations import GatherKernel, Kernel, Table, WindowKernel
from tilestream.kernels.signature import read_signature
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Margin, Shape
from tilestream.model.recipe import BandGroup, Recipe, Step
from tilestream.model.sensor import load_sensor
from tilestream.products.api import in_memory
from tilestream.products.run import Options

BANDS = 3  # the length of `many` arrays, unless a parameter sets it
COARSER, FINER = 1.7, 0.4  # a gather kernel's cells, against the pixels
OF_FINER_CELLS = ("block_statistics", "block_entropy", "plane_gradient")


class Unset(InputError):
    def __init__(self, kernel: Kernel, parameter: str) -> None:
        super().__init__(f"{kernel.name} needs a value for {parameter}; give it with --set")


def _usual() -> dict[str, Any]:
    """For the parameters that a scene or its user always gives."""
    band = load_sensor("landsat-8").bands["tir1"]
    found: dict[str, Any] = {
        "k1": band.k1,
        "k2": band.k2,
        "wavelength": band.wavelength,
        "legend": "igbp",
    }
    found |= {"stored_scale": 3e-3, "stored_offset": -0.01, "counts_per_radiance": 1.3}
    found |= {"sun_elevation": 50, "sun_azimuth": 140, "grid_latitude": 45, "scene_day": 11500}
    found |= {f"{of}before_day": 11490 for of in ("", "coarse_")}
    found |= {f"{of}after_day": 11530 for of in ("", "coarse_")}
    found |= {"zones": 4, "classes": 4, "values": [3, 1, 4, 1.5], "lattice": np.arange(4096) / 1000}
    return found | grid_metrics(Grid(None, (30, 0, 0, 0, -30, 0), (100, 100)))


class KernelTrial:
    def __init__(self, kernel: Kernel, given: Mapping[str, Any], device: Devices) -> None:
        self.kernel, self.device = kernel, device
        self.types = read_signature(kernel).arguments
        self.cell = FINER if kernel.name in OF_FINER_CELLS else COARSER
        usual = _usual()
        values = {
            p.name: usual.get(p.name, p.default) if p.default in (None, 0) else p.default
            for p in kernel.parameters
        }
        if kernel.coefficients and (sets := read_sets(kernel.coefficients)):
            first = next(iter(sets.values()))
            published = first.for_band(next(iter(first.bands), None))
            values |= {name: published[name] for name in values if name in published}
        self.parameters: dict[str, Any] = values | dict(given)
        for item in kernel.parameters:
            if (
                isinstance(item, Table)
                and item.load
                and isinstance(self.parameters[item.name], str)
            ):
                self.parameters[item.name] = item.load(self.parameters[item.name])
        if lacking := [name for name, value in self.parameters.items() if value is None]:
            raise Unset(kernel, lacking[0])
        many = [self.parameters[p.name] for p in kernel.parameters if getattr(p, "many", False)]
        self.bands = max((np.size(value) for value in many if np.ndim(value)), default=BANDS)

    def inputs(self, shape: Shape) -> Arrays:
        """Each as (band, y, x). Rasters leave the last pixels uncovered."""
        arrays = {}
        for seed, item in enumerate(self.kernel.inputs):
            scale = self.cell * 1.05 if self.types[item.name] == "raster" else 1
            noise = Noise((int(shape[0] / scale), int(shape[1] / scale)), seed)
            lines = noise.line(*item.typical, self.bands if item.many else 1).astype("f4")
            arrays[item.name] = noise.spread(np.floor(lines) if item.whole else lines)
        if self.kernel.name == "log_covariance_water_vapour":  # unrelated bands are never sound
            arrays["bt_j"] = 0.85 * arrays["bt_i"] + 0.1 * arrays["bt_j"] + 13
        return arrays

    def arguments(self, inputs: Arrays, shape: Shape) -> dict[str, Any]:
        """Those of the kernel's reference."""
        items = self.kernel.inputs
        found = {i.name: inputs[i.name].astype("f8")[slice(None) if i.many else 0] for i in items}
        if isinstance(self.kernel, GatherKernel):
            found["y"], found["x"] = (np.mgrid[: shape[0], : shape[1]] + 0.5) / self.cell
        return found | self.parameters

    def job(
        self, inputs: Arrays, shape: Shape, kernel: Kernel | None = None, **options: Any
    ) -> tuple[xr.Dataset, Options]:
        kernel = replace(kernel or self.kernel, coefficients=None)
        roles = [f"b{n}" for n in range(self.bands)]
        grid = image(np.broadcast_to(np.uint8(0), shape))
        bands = {role: grid.assign_attrs(wavelength=n + 1) for n, role in enumerate(roles)}
        settings: dict[str, Any] = {}
        takes: dict[str, Any] = {}
        for item in kernel.inputs:
            takes[item.name] = f"in_{item.name}" + "_{group}" * item.many
            scale = self.cell if self.types[item.name] == "raster" else 1
            for role, values in zip(roles, inputs[item.name], strict=False):
                name = takes[item.name].format(group=role)
                settings[name] = image(values, scale, units=item.units or "")
        takes |= {name: np.asarray(value).tolist() for name, value in self.parameters.items()}
        for parameter in kernel.parameters:
            if getattr(parameter, "many", False):  # nothing else may tell the kernel its bands
                takes[parameter.name] = np.resize(takes[parameter.name], self.bands).tolist()
        gives = {o.name: f"out_{o.name}" + "_{group}" * o.many for o in kernel.outputs}
        tables = {o.name: f"table_{o.name}" for o in kernel.outputs if o.table}
        bins = getattr(kernel, "bins", 1)
        slot = f"(grid_column + 67*grid_row) % {bins(self.parameters) if callable(bins) else bins}"
        shown = [  # a table's values are repeated over the scene
            Step(
                kernel="paint",
                takes={"zone": "slot", "values": table},
                gives={"painted": gives[name]},
            )
            for name, table in tables.items()
        ]
        recipe = Recipe(
            format=1,
            name="check",
            outputs=[*gives.values(), "quality"],
            mask=[],
            bands={"group": BandGroup(between=(1, self.bands))},
            steps=[Step(kernel=kernel.name, takes=takes, gives=gives | tables), *shown],
            expressions={"slot": slot} if tables else {},
        )
        options |= {"settings": settings, "device": self.device, "dtype": "float32"}
        return xr.Dataset(bands), Options(recipe=recipe, plugins=[kernel], **options)

    def run(self, inputs: Arrays, shape: Shape, **options: Any) -> Arrays:
        made, _ = in_memory(*self.job(inputs, shape, **options))
        ends = {False: [""], True: [f"_b{n}" for n in range(self.bands)]}
        return {
            o.name: np.array([made[f"out_{o.name}{end}"].values for end in ends[o.many]])
            for o in self.kernel.outputs
        }

    def results(self, shape: Shape, **options: Any) -> Arrays:
        return self.run(self.inputs(shape), shape, **options)

    def timing(self) -> Timing:
        return timed(*self.job(self.inputs(TIMED_SHAPE), TIMED_SHAPE))

    @property
    def halo(self) -> int:
        halo = self.kernel.halo if isinstance(self.kernel, WindowKernel) else 0
        return max(Margin.of(halo(self.parameters) if callable(halo) else halo))
