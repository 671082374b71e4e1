"""A Landsat 8 scene made up from known temperatures, for the demo.

It runs physics forwards, in NumPy. The retrieval inverts it on the device, from rounded and noisy
counts, so the difference shows the pipeline at work and says nothing of accuracy on real scenes.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from pyproj import CRS

from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.vegetation import COEFFICIENTS
from tilestream.model.scene import Array
from tilestream.model.sensor import load_sensor
from tilestream.model.units import RADIANCE

ATMOSPHERE = {"transmittance_tir1": 0.8, "upwelling_tir1": 1.6, "downwelling_tir1": 2.6}
NOISE = 0.05  # K, at the sensor
_CLEAR, _CLOUD, _FILL = 21824, 22280, 1  # Collection 2 QA words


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


def simulate(side: int = 2048, seed: int = 1) -> Simulation:
    random = np.random.default_rng(seed)
    ndvi = np.clip(0.4 + 0.2 * _landscape(random, side, 1.5), 0.05, 0.85)
    red = 0.24 - 0.24 * ndvi
    nir = red * (1 + ndvi) / (1 - ndvi)
    temperature = 318 - 26 * ndvi + 2.5 * _landscape(random, side, 1.9)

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
    qa = np.where(outside, _FILL, np.where(_landscape(random, side, 1.8) > 1.7, _CLOUD, _CLEAR))
    bands = {"qa": (("y", "x"), qa.astype("u2"), {"flag_scheme": "landsat-c2"})}
    for role, values, units in (("red", red, "1"), ("nir", nir, "1"), ("tir1", radiance, RADIANCE)):
        band = sensor.bands[role]
        assert band.scale
        counts = np.where(outside, 0, np.rint((values - band.offset) / band.scale)).astype("u2")
        packing = {"scale_factor": band.scale, "add_offset": band.offset, "_FillValue": 0}
        bands[role] = (("y", "x"), counts, {**packing, "units": units})  # type: ignore[dict-item]
    centres = 30.0 * np.arange(side) + 15
    place = {"y": 4350000 - centres, "x": 570000 + centres}
    crs = {"spatial_ref": ((), 0, {"crs_wkt": CRS("EPSG:32630").to_wkt()})}
    about = {"id": "simulated", "sensor": sensor.name, "datetime": "2020-07-15T10:45:00Z"}
    return Simulation(xr.Dataset(bands, {**place, **crs}, about), temperature)
