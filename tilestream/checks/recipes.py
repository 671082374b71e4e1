"""The test cases of the built-in recipes, each with a synthetic scene that suits it.

The golden values depend on the order in which the random lines are drawn here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tilestream.checks.synthetic import TIMED_SHAPE, Arrays, Noise, Timing, as_raster, time_run
from tilestream.demo.simulation import QA_CLEAR, QA_CLOUD
from tilestream.device.discovery import Devices
from tilestream.model.grid import Shape
from tilestream.model.sensor import C1, C2, load_sensor
from tilestream.model.units import RADIANCE
from tilestream.products.api import in_memory
from tilestream.products.options import Options

# The settings may also hold the options `outputs` and `expressions`.
SceneAndSettings = tuple[xr.Dataset, dict[str, Any]]

_LANDSAT_PIXEL = 30  # metres
_ASTER_SKY_RADIANCE = 2.0
_ASTER_RADIANCE_PER_COUNT = 5e-4
_QUARTZ_DIPS = (0.15, 0.17, 0.2, 0.04, 0.02)  # of emissivity, in ASTER's five thermal bands

# Between them, these use every operation that an expression may have.
EXPRESSIONS = {
    "powers": "sqrt(red) + exp(-nir) + red^2 + nir^3 + red^0.5 + pow(red, nir) + abs(red - nir)",
    "logarithms": "log(red) + log2(nir) + log10(green)",
    "angles": "sin(red) + cos(nir) + tan(red) + radians(degrees(atan(nir)))",
    "arcs": "asin(red) + acos(nir) + atan2(red, -nir)",
    "wholes": "floor(9*red) + ceil(9*nir) + trunc(-7*red) + round(7*nir)",
    "remainders": "-red % 0.07 + fmod(nir, 0.07) + min(red, nir, green) + max(red, nir)",
    "tests": "(red < nir and not red <= green) + 2*(nir > 0.2 or red >= 0.2) + 4*isnan(log(ndvi))",
    "chosen": "where(red == nir, 0, clamp(red, 0.1, 0.2)) + (1 if red != green else 2)",
    "scaled": "(red - mean(red))/std(red) + (red - min(red))/max(red)",
    "apart": "distance(red > 0.27) + row_distance(red > 0.1)/2",
}


def _landsat_8(shape: Shape, **settings: Any) -> SceneAndSettings:
    """Return a Landsat 8 scene of 16-bit counts, of which 5 % are flagged as cloud."""
    noise = Noise(shape)
    sensor = load_sensor("landsat-8")
    tir1 = noise.line(24000, 30000)
    counts = {
        "red": noise.line(6000, 16000),
        "nir": noise.line(9000, 28000),
        "tir1": tir1,
        "tir2": 0.79 * tir1 + noise.line(3200, 3260),
        "green": noise.line(6500, 12000),
        "swir1": noise.line(10000, 20000),
    }
    qa = np.where(noise.line(0, 1) < 0.05, QA_CLOUD, QA_CLEAR).astype("u2")

    bands = {"qa": as_raster(noise.spread(qa), flag_scheme="landsat-c2")}
    for role, line in counts.items():
        band = sensor.bands[role]
        bands[role] = as_raster(
            noise.spread(line.astype("u2")),
            units=RADIANCE if role.startswith("tir") else "1",
            _FillValue=0,
            scale_factor=band.scale,
            add_offset=band.offset,
        )
    return xr.Dataset(bands, attrs={"sensor": sensor.name}), settings


def _with_land_cover(shape: Shape, cell_size: float, **settings: Any) -> SceneAndSettings:
    """Return a Landsat 8 scene with a land-cover map, whose cells are `cell_size` pixels wide."""
    height, width = shape
    noise = Noise((math.ceil(height / cell_size), math.ceil(width / cell_size)))
    line = noise.line(1, 15)
    classes = line[::5].repeat(5)[: line.size]  # each class runs for five cells
    land_cover = as_raster(noise.spread(classes.astype("u1")), cell_size)
    return _landsat_8(shape, landcover=land_cover, legend="igbp", **settings)


def _aster(shape: Shape) -> SceneAndSettings:
    """Return an ASTER scene of thermal bands, with spectra from grey bodies to quartz."""
    noise = Noise(shape)
    sensor = load_sensor("aster")
    temperature = noise.line(285, 315)
    contrast = noise.line(0, 1) ** 3

    bands = {}
    for number, dip in enumerate(_QUARTZ_DIPS, 1):
        role = f"tir{number}"
        wavelength = sensor.bands[role].wavelength
        assert wavelength
        emissivity = 0.985 - dip * contrast
        black_body = C1 / wavelength**5 / np.expm1(C2 / wavelength / temperature)
        radiance = emissivity * black_body + (1 - emissivity) * _ASTER_SKY_RADIANCE
        counts = (radiance / _ASTER_RADIANCE_PER_COUNT).astype("u2")
        bands[role] = as_raster(
            noise.spread(counts), scale_factor=_ASTER_RADIANCE_PER_COUNT, units=RADIANCE
        )
    settings = {f"downwelling_{role}": _ASTER_SKY_RADIANCE for role in bands}
    return xr.Dataset(bands, attrs={"sensor": "aster"}), settings


def _landsat_5(shape: Shape) -> SceneAndSettings:
    """Return a Landsat 5 scene of 8-bit counts, with clouds, lakes and hills."""
    noise = Noise(shape)
    sensor = load_sensor("landsat-5")

    def random_band(low: int, high: int, dtype: str, **attrs: object) -> xr.DataArray:
        values = noise.spread(noise.line(low, high).astype(dtype))
        return as_raster(values, _LANDSAT_PIXEL, **attrs)

    bands = {}
    for role in sensor.bands:
        if role != "tir1":
            bands[role] = random_band(10, 100, "u1", scale_factor=3e-3, add_offset=-0.01, units="1")
    bands["tir1"] = random_band(115, 150, "u1", scale_factor=0.055, add_offset=1.2, units=RADIANCE)
    elevation = random_band(100, 120, "i2")

    attrs = {
        "sensor": sensor.name,
        "datetime": "2001-07-01",
        "sun_elevation": 80,
        "sun_azimuth": 140,
    }
    settings = {"dem": elevation, "reference": 0.1, "water_vapour": 2, "grid_latitude": 45}
    return xr.Dataset(bands, attrs=attrs), settings


def _indices(shape: Shape) -> SceneAndSettings:
    """Return a Landsat 5 scene, with several indices and all of `EXPRESSIONS` as outputs."""
    scene, _ = _landsat_5(shape)
    outputs = ["ndvi", "evi", "gemi", "msavi2", "pvi", "wetness", *EXPRESSIONS, "quality"]
    return scene, {"soil_line": "fitted", "outputs": outputs, "expressions": EXPRESSIONS}


def _blocks(shape: Shape) -> SceneAndSettings:
    """Return a band to aggregate to `shape`, by a factor of 2.5 so that blocks differ in size."""
    height, width = shape
    scene, _ = _landsat_5((math.ceil(2.5 * height), math.ceil(2.5 * width)))
    spatial_ref = ((), 0, {"crs_wkt": "EPSG:32630"})
    return scene[["red"]].assign_coords(spatial_ref=spatial_ref), {"resolution": 75}


def _fusion(shape: Shape) -> SceneAndSettings:
    """Return a coarse MODIS scene, with a fine and a coarse one from both before and after it."""
    height, width = shape
    coarseness = 4

    def scene(sensor: str, day: int, scene_shape: Shape, pixel_size: int) -> xr.Dataset:
        """Return red and near-infrared reflectance on a day of July 2001."""
        noise = Noise(scene_shape, seed=day)
        bands = {}
        for role in ("red", "nir"):
            counts = noise.spread(noise.line(1000, 3000).astype("i2"))
            bands[role] = as_raster(counts, pixel_size, scale_factor=1e-4, units="1")
        return xr.Dataset(bands, attrs={"sensor": sensor, "datetime": f"2001-07-{day:02}"})

    def fine(day: int) -> xr.Dataset:
        return scene("landsat-5", day, shape, _LANDSAT_PIXEL)

    def coarse(day: int) -> xr.Dataset:
        covering_shape = (height // coarseness + 2, width // coarseness + 2)
        return scene("terra-modis", day, covering_shape, _LANDSAT_PIXEL * coarseness)

    pairs = {
        "fine_before": fine(day=1),
        "fine_after": fine(day=17),
        "coarse_before": coarse(day=1),
        "coarse_after": coarse(day=17),
    }
    return coarse(day=6), pairs


# The maker of each test case's input. A case has the name of its recipe, and after a plus sign
# a word that sets it apart from another case.
CASES: dict[str, Callable[[Shape], SceneAndSettings]] = {
    "lst": lambda shape: _landsat_8(shape, water_vapour=2),
    "lst+vapour": _landsat_8,
    "emissivity": lambda shape: _with_land_cover(shape, cell_size=1, weighting="nearest"),
    "emissivity+area": lambda shape: _with_land_cover(shape, cell_size=0.3),
    "tes": _aster,
    "landsat-standard": _landsat_5,
    "indices": _indices,
    "fusion+pairs": _fusion,  # `fusion` is the case of the kernel
    "blocks": _blocks,
}


@dataclass(frozen=True)
class RecipeCase:
    """A built-in recipe on its synthetic scene. `name` is a key of `CASES`."""

    name: str
    device: Devices = None

    # A benchmark reports these, as it does a kernel's.
    kind = "recipe"
    version = 1

    def scene_and_options(self, shape: Shape, **options: Any) -> tuple[xr.Dataset, Options]:
        """Return the scene, and the options of a run on it. `options` are those of `Options`."""
        scene, settings = CASES[self.name](shape)
        for key in ("outputs", "expressions"):
            if key in settings:
                options[key] = settings.pop(key)
        recipe = self.name.partition("+")[0]
        return scene, Options(recipe=recipe, settings=settings, device=self.device, **options)

    def results(self, shape: Shape, **options: Any) -> Arrays:
        """Run the recipe, and return each output as an array of (1, y, x)."""
        product, _ = in_memory(*self.scene_and_options(shape, **options))
        return {
            str(name): variable.values[np.newaxis].astype("f4")
            for name, variable in product.items()
        }

    def timing(self) -> Timing:
        """Measure the speed of the recipe's kernels."""
        return time_run(*self.scene_and_options(TIMED_SHAPE))
