"""Landsat 8 scenes made up from known temperatures, for the demos.

It runs physics forwards, in NumPy. The retrieval inverts it on the device, from rounded and noisy
counts, so the difference shows the pipeline at work and says nothing of accuracy on real scenes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer

from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.surface.vegetation import COEFFICIENTS
from tilestream.model.scene import Array
from tilestream.model.sensor import load_sensor
from tilestream.model.units import RADIANCE

ATMOSPHERE = {"transmittance_tir1": 0.8, "upwelling_tir1": 1.6, "downwelling_tir1": 2.6}
NOISE = 0.05  # K, at the sensor
_WEST, _SOUTH, _CELL, _CELLS = 3_300_000, 2_100_000, 250, 1024  # Aragon, in EPSG:3035
SERIES_GRID = {
    "crs": "EPSG:3035",
    "resolution": _CELL,
    "bounds": (_WEST, _SOUTH, _WEST + _CELL * _CELLS, _SOUTH + _CELL * _CELLS),
}
CLEAR, CLOUD, FILL = 21824, 22280, 1  # Collection 2 QA words


@dataclass(frozen=True)
class Simulation:
    scene: xr.Dataset
    temperature: Array


def _landscape(random: np.random.Generator, side: int, roughness: float) -> Array:
    """A random field with detail at every scale, of mean 0 and deviation 1."""
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)).astype("f4")
    noise = np.fft.rfft2(random.standard_normal((side, side), "f4"))
    field = np.fft.irfft2(noise / (frequency + 2 / side) ** roughness, (side, side))
    return np.asarray((field - field.mean()) / field.std())


def _ground(random: np.random.Generator, side: int) -> tuple[Array, Array]:
    ndvi = np.clip(0.4 + 0.2 * _landscape(random, side, 1.5), 0.05, 0.85)
    return ndvi, 318 - 26 * ndvi + 2.5 * _landscape(random, side, 1.9)


def simulate(side: int = 2048, seed: int = 1) -> Simulation:
    random = np.random.default_rng(seed)
    ndvi, temperature = _ground(random, side)
    scene = _observe(random, ndvi, temperature, 32630, 570000, 4350000, 30)
    scene.attrs |= {"id": "simulated", "datetime": "2020-07-15T10:45:00Z"}
    return Simulation(scene, temperature)


def series(count: int, days: float = 1, side: int = 512, seed: int = 1) -> Iterator[xr.Dataset]:
    """Scenes of one landscape, within SERIES_GRID: nine places in turn, `days` apart."""
    random = np.random.default_rng(seed)
    ground, pixel = _ground(random, _CELLS), 112_000 / side
    to_map = {crs: Transformer.from_crs(crs, 3035, always_xy=True) for crs in (32630, 32631)}
    for number in range(count):
        row, col = divmod(number % 9, 3)
        crs, day = 32630 + (col == 2), datetime(2020, 3, 1, 10, 45) + timedelta(days * number)
        shift = _CELL * _CELLS * (0.27 + 0.23 * np.array([col, row]))
        east, north = to_map[crs].transform(
            _WEST + shift[0], _SOUTH + shift[1], direction="INVERSE"
        )
        steps = pixel * (np.arange(side) + 0.5 - side / 2)
        x, y = to_map[crs].transform(*np.meshgrid(east + steps, north - steps))
        rows, cols = (
            np.clip(at // _CELL, 0, _CELLS - 1).astype(int) for at in (y - _SOUTH, x - _WEST)
        )
        ndvi, temperature = (field[rows, cols] for field in ground)
        season = 10 * np.cos(2 * np.pi * (day.timetuple().tm_yday - 200) / 365) - 10
        corner = east - pixel * side / 2, north + pixel * side / 2
        scene = _observe(random, ndvi, temperature + season, crs, *corner, pixel)
        yield scene.assign_attrs(id=f"simulated-{number:04}", datetime=f"{day.isoformat()}Z")


def _observe(
    random: np.random.Generator,
    ndvi: Array,
    temperature: Array,
    epsg: int,
    west: float,
    north: float,
    pixel: float,
) -> xr.Dataset:
    side = len(ndvi)
    red = 0.24 - 0.24 * ndvi
    nir = red * (1 + ndvi) / (1 - ndvi)
    fit: dict[str, float]
    fit = read_sets(COEFFICIENTS / "ndvi_emissivity.toml")["skokovic-2014"].for_band("tir1")  # type: ignore[assignment]
    pv = np.clip((ndvi - 0.2) / 0.3, 0, 1) ** 2
    mixed = fit["vegetation"] * pv + fit["soil"] * (1 - pv)
    emissivity = np.where(ndvi < 0.2, fit["bare"] + fit["bare_slope"] * red, mixed)

    sensor = load_sensor("landsat-8")
    thermal = sensor.bands["tir1"]
    assert thermal.k1 and thermal.k2
    # K1 and K2 read warmer than Planck's law over the band; see radiative_transfer.toml.
    offset = read_sets(COEFFICIENTS / "radiative_transfer.toml")[sensor.name].for_band("tir1")["d0"]
    seen = temperature - offset + NOISE * random.standard_normal((side, side), "f4")
    emitted = thermal.k1 / np.expm1(thermal.k2 / seen)
    transmittance, upwelling, downwelling = ATMOSPHERE.values()
    radiance = (emissivity * emitted + (1 - emissivity) * downwelling) * transmittance + upwelling

    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    outside = (abs(x + 0.2 * y) > 0.83) | (abs(y - 0.2 * x) > 0.83)
    qa = np.where(outside, FILL, np.where(_landscape(random, side, 1.8) > 1.7, CLOUD, CLEAR))
    bands = {"qa": (("y", "x"), qa.astype("u2"), {"flag_scheme": "landsat-c2"})}
    for role, values, units in (("red", red, "1"), ("nir", nir, "1"), ("tir1", radiance, RADIANCE)):
        band = sensor.bands[role]
        assert band.scale
        counts = np.where(outside, 0, np.rint((values - band.offset) / band.scale)).astype("u2")
        packing = {"scale_factor": band.scale, "add_offset": band.offset, "_FillValue": 0}
        bands[role] = (("y", "x"), counts, {**packing, "units": units})  # type: ignore[dict-item]
    centres = pixel * (np.arange(side) + 0.5)
    place = {"y": north - centres, "x": west + centres}
    crs = {"spatial_ref": ((), 0, {"crs_wkt": CRS(epsg).to_wkt()})}
    return xr.Dataset(bands, {**place, **crs}, {"sensor": sensor.name})
