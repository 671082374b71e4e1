"""The built-in recipes, each on a scene that suits it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tilestream.checks.synthetic import TIMED_SHAPE, Arrays, Noise, Timing, image, timed
from tilestream.demo.simulation import CLEAR, CLOUD
from tilestream.device.discovery import Devices
from tilestream.model.grid import Shape
from tilestream.model.sensor import C1, C2, load_sensor
from tilestream.model.units import RADIANCE
from tilestream.products.api import in_memory
from tilestream.products.run import Options

Case = tuple[xr.Dataset, dict[str, Any]]  # with its settings, and any `outputs` and `expressions`
SKY, GAIN = 2.0, 5e-4  # radiances
# Between them, every operation that an expression may have.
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


def _landsat(shape: Shape, **settings: Any) -> Case:
    noise, sensor = Noise(shape), load_sensor("landsat-8")
    tir1 = noise.line(24000, 30000)
    counts = {"red": noise.line(6000, 16000), "nir": noise.line(9000, 28000), "tir1": tir1}
    counts["tir2"] = 0.79 * tir1 + noise.line(3200, 3260)
    counts |= {"green": noise.line(6500, 12000), "swir1": noise.line(10000, 20000)}
    qa = np.where(noise.line(0, 1) < 0.05, CLOUD, CLEAR).astype("u2")
    bands = {"qa": image(noise.spread(qa), flag_scheme="landsat-c2")}
    for role, line in counts.items():
        band = sensor.bands[role]
        about: dict[str, Any] = {"scale_factor": band.scale, "add_offset": band.offset}
        units = RADIANCE if role.startswith("tir") else "1"
        bands[role] = image(noise.spread(line.astype("u2")), units=units, _FillValue=0, **about)
    return xr.Dataset(bands, attrs={"sensor": sensor.name}), settings


def _covered(shape: Shape, cell: float, **settings: Any) -> Case:
    """With a map of patches five cells wide, whose cells are `cell` pixels."""
    noise = Noise((math.ceil(shape[0] / cell), math.ceil(shape[1] / cell)))
    line = noise.line(1, 15)
    codes = noise.spread(line[::5].repeat(5)[: line.size].astype("u1"))
    return _landsat(shape, landcover=image(codes, cell), legend="igbp", **settings)


def _aster(shape: Shape) -> Case:
    """From grey bodies to quartz-like spectra."""
    noise, sensor, bands = Noise(shape), load_sensor("aster"), {}
    temperature, contrast = noise.line(285, 315), noise.line(0, 1) ** 3
    for n, dip in enumerate((0.15, 0.17, 0.2, 0.04, 0.02), 1):
        wavelength, emissivity = sensor.bands[f"tir{n}"].wavelength, 0.985 - dip * contrast
        assert wavelength
        black = C1 / wavelength**5 / np.expm1(C2 / wavelength / temperature)
        counts = ((emissivity * black + (1 - emissivity) * SKY) / GAIN).astype("u2")
        bands[f"tir{n}"] = image(noise.spread(counts), scale_factor=GAIN, units=RADIANCE)
    return xr.Dataset(bands, attrs={"sensor": "aster"}), {f"downwelling_{r}": SKY for r in bands}


def _old_landsat(shape: Shape, **settings: Any) -> Case:
    """Eight-bit counts, with clouds, lakes and hills."""
    noise, sensor = Noise(shape), load_sensor("landsat-5")
    about: dict[str, Any] = {"scale_factor": 3e-3, "add_offset": -0.01, "units": "1"}
    bands = {
        role: image(noise.spread(noise.line(10, 100).astype("u1")), 30, **about)
        for role in sensor.bands
        if role != "tir1"
    }
    counts = noise.spread(noise.line(115, 150).astype("u1"))
    bands["tir1"] = image(counts, 30, scale_factor=0.055, add_offset=1.2, units=RADIANCE)
    hills = image(noise.spread(noise.line(100, 120).astype("i2")), 30)
    settings |= {"dem": hills, "reference": 0.1, "water_vapour": 2, "grid_latitude": 45}
    attrs = {
        "sensor": sensor.name,
        "datetime": "2001-07-01",
        "sun_elevation": 80,
        "sun_azimuth": 140,
    }
    return xr.Dataset(bands, attrs=attrs), settings


def _indices(shape: Shape) -> Case:
    outputs = ["ndvi", "evi", "gemi", "msavi2", "pvi", "wetness", *EXPRESSIONS, "quality"]
    scene, _ = _old_landsat(shape)
    return scene, {"soil_line": "fitted", "outputs": outputs, "expressions": EXPRESSIONS}


def _blocks(shape: Shape) -> Case:
    """Pixels of two and a half cells, so that blocks differ in size."""
    scene, _ = _old_landsat((math.ceil(2.5 * shape[0]), math.ceil(2.5 * shape[1])))
    crs = (), 0, {"crs_wkt": "EPSG:32630"}
    return scene[["red"]].assign_coords(spatial_ref=crs), {"resolution": 75}


def _fusion(shape: Shape) -> Case:
    def seen(day: int, cell: int, sensor: str) -> xr.Dataset:
        noise = Noise((shape[0] // cell + 2 * (cell > 1), shape[1] // cell + 2 * (cell > 1)), day)
        counts = {role: noise.line(1000, 3000).astype("i2") for role in ("red", "nir")}
        about: dict[str, Any] = {"scale_factor": 1e-4, "units": "1"}
        bands = {r: image(noise.spread(line), 30 * cell, **about) for r, line in counts.items()}
        return xr.Dataset(bands, attrs={"sensor": sensor, "datetime": f"2001-07-{day:02}"})

    days = {"before": 1, "after": 17}
    pairs = {f"fine_{when}": seen(day, 1, "landsat-5") for when, day in days.items()}
    pairs |= {f"coarse_{when}": seen(day, 4, "terra-modis") for when, day in days.items()}
    return seen(6, 4, "terra-modis"), pairs


CASES: dict[str, Callable[[Shape], Case]] = {
    "lst": lambda shape: _landsat(shape, water_vapour=2),
    "lst+vapour": _landsat,
    "emissivity": lambda shape: _covered(shape, 1, weighting="nearest"),
    "emissivity+area": lambda shape: _covered(shape, 0.3),
    "tes": _aster,
    "landsat-standard": _old_landsat,
    "indices": _indices,
    "fusion+pairs": _fusion,  # `fusion` is its kernel
    "blocks": _blocks,
}


@dataclass(frozen=True)
class RecipeTrial:
    name: str
    device: Devices = None
    kind, version = "recipe", 1

    def job(self, shape: Shape, **options: Any) -> tuple[xr.Dataset, Options]:
        scene, settings = CASES[self.name](shape)
        options |= {key: settings.pop(key) for key in ("outputs", "expressions") if key in settings}
        recipe = self.name.partition("+")[0]
        return scene, Options(recipe=recipe, settings=settings, device=self.device, **options)

    def results(self, shape: Shape, **options: Any) -> Arrays:
        made, _ = in_memory(*self.job(shape, **options))
        return {str(name): values.values[None].astype("f4") for name, values in made.items()}

    def timing(self) -> Timing:
        return timed(*self.job(TIMED_SHAPE))
