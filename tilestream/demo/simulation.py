"""Simulates Landsat 8 scenes from known temperatures, for the demos.

It runs physics forwards, in NumPy. The retrieval inverts it on the device, from rounded and noisy
counts, so the difference shows the pipeline at work and says nothing of accuracy on real scenes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer

from tilestream.kernels.coefficient_sets import COEFFICIENTS, read_sets
from tilestream.model.scene import Array
from tilestream.model.sensor import Sensor, load_sensor
from tilestream.model.units import RADIANCE

# The simulated atmosphere, as the settings that a retrieval needs.
ATMOSPHERE = {"transmittance_tir1": 0.8, "upwelling_tir1": 1.6, "downwelling_tir1": 2.6}
NOISE = 0.05  # K, at the sensor

# Values of the QA band of Collection 2.
QA_CLEAR = 21824
QA_CLOUD = 22280
QA_FILL = 1

# The landscape that a series of scenes observes: a square in Aragon, in metres of EPSG:3035.
_WEST = 3_300_000
_SOUTH = 2_100_000
_CELL_SIZE = 250
_CELLS = 1024  # along a side
_SIDE = _CELL_SIZE * _CELLS
SERIES_GRID = {
    "crs": "EPSG:3035",
    "resolution": _CELL_SIZE,
    "bounds": (_WEST, _SOUTH, _WEST + _SIDE, _SOUTH + _SIDE),
}

_SERIES_START = datetime(2020, 3, 1, 10, 45)
_SCENE_WIDTH = 112_000  # metres, in a series
_UTM_30N = 32630
_UTM_31N = 32631
_WARMEST_DAY = 200  # of the year


@dataclass(frozen=True)
class Simulation:
    """A simulated scene, and the true surface temperature in kelvin that it was made from."""

    scene: xr.Dataset
    temperature: Array


class _Georeference(NamedTuple):
    """Where a scene lies: its CRS, its north-west corner and its pixel size, in metres."""

    epsg: int
    west: float
    north: float
    pixel_size: float


def simulate(side: int = 2048, seed: int = 1) -> Simulation:
    """Simulate one summer scene of `side` by `side` pixels of 30 m."""
    random = np.random.default_rng(seed)
    ndvi, temperature = _landscape(random, side)
    georeference = _Georeference(_UTM_30N, west=570000, north=4350000, pixel_size=30)
    scene = _observe(random, ndvi, temperature, georeference)
    scene.attrs |= {"id": "simulated", "datetime": "2020-07-15T10:45:00Z"}
    return Simulation(scene, temperature)


def series(count: int, days: float = 1, side: int = 512, seed: int = 1) -> Iterator[xr.Dataset]:
    """Simulate `count` scenes of one landscape within `SERIES_GRID`, `days` apart from March 2020.

    The scenes visit nine overlapping places in turn, three by three. The eastern three are in
    another UTM zone. Each scene has `side` by `side` pixels.
    """
    random = np.random.default_rng(seed)
    ndvi, summer_temperature = _landscape(random, _CELLS)
    pixel_size = _SCENE_WIDTH / side
    pixel_offsets = pixel_size * (np.arange(side) + 0.5 - side / 2)  # from the scene's centre
    transformers = {
        epsg: Transformer.from_crs(epsg, 3035, always_xy=True) for epsg in (_UTM_30N, _UTM_31N)
    }

    for number in range(count):
        place_row, place_col = divmod(number % 9, 3)
        epsg = _UTM_31N if place_col == 2 else _UTM_30N
        to_landscape = transformers[epsg]
        centre_x, centre_y = to_landscape.transform(
            _WEST + _SIDE * (0.27 + 0.23 * place_col),
            _SOUTH + _SIDE * (0.27 + 0.23 * place_row),
            direction="INVERSE",
        )

        # Each pixel sees the cell of the landscape that its centre falls in.
        utm_x, utm_y = np.meshgrid(centre_x + pixel_offsets, centre_y - pixel_offsets)
        x, y = to_landscape.transform(utm_x, utm_y)
        cells = (_cell_index(y - _SOUTH), _cell_index(x - _WEST))

        acquired = _SERIES_START + timedelta(days * number)
        temperature = summer_temperature[cells] + _seasonal_offset(acquired)
        west = centre_x - pixel_size * side / 2
        north = centre_y + pixel_size * side / 2
        georeference = _Georeference(epsg, west, north, pixel_size)
        scene = _observe(random, ndvi[cells], temperature, georeference)
        yield scene.assign_attrs(id=f"simulated-{number:04}", datetime=f"{acquired.isoformat()}Z")


def _cell_index(distance: Array) -> Array:
    """Return the landscape's row or column at a distance from its southern or western edge."""
    return np.asarray(np.clip(distance // _CELL_SIZE, 0, _CELLS - 1).astype(int))


def _seasonal_offset(acquired: datetime) -> np.float64:
    """Return what a day adds to the summer's temperatures: from 0 K in July to -20 K in January."""
    day_of_year = acquired.timetuple().tm_yday
    return np.float64(10 * np.cos(2 * np.pi * (day_of_year - _WARMEST_DAY) / 365) - 10)


def _random_field(random: np.random.Generator, side: int, smoothness: float) -> Array:
    """Return a random field with detail at every scale, of mean 0 and standard deviation 1.

    The amplitude of its waves falls with their frequency, to the power `smoothness`.
    """
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)).astype("f4")
    white_noise = np.fft.rfft2(random.standard_normal((side, side), "f4"))
    field = np.fft.irfft2(white_noise / (frequency + 2 / side) ** smoothness, (side, side))
    return np.asarray((field - field.mean()) / field.std())


def _landscape(random: np.random.Generator, side: int) -> tuple[Array, Array]:
    """Return random fields of NDVI and of summer temperature, which is lower under vegetation."""
    ndvi = np.clip(0.4 + 0.2 * _random_field(random, side, 1.5), 0.05, 0.85)
    temperature = 318 - 26 * ndvi + 2.5 * _random_field(random, side, 1.9)
    return ndvi, temperature


def _observe(
    random: np.random.Generator, ndvi: Array, temperature: Array, georeference: _Georeference
) -> xr.Dataset:
    """Return the counts of red, nir, tir1 and QA that Landsat 8 would record of a square."""
    side = len(ndvi)
    sensor = load_sensor("landsat-8")
    red = 0.24 - 0.24 * ndvi
    nir = red * (1 + ndvi) / (1 - ndvi)
    radiance = _thermal_radiance(random, sensor, temperature, _emissivity(ndvi, red))

    is_outside = _outside_footprint(side)
    is_cloud = _random_field(random, side, 1.8) > 1.7
    qa = np.where(is_outside, QA_FILL, np.where(is_cloud, QA_CLOUD, QA_CLEAR))

    bands: dict[str, Any] = {"qa": (("y", "x"), qa.astype("u2"), {"flag_scheme": "landsat-c2"})}
    for role, values, units in (("red", red, "1"), ("nir", nir, "1"), ("tir1", radiance, RADIANCE)):
        band = sensor.bands[role]
        assert band.scale
        counts = np.where(is_outside, 0, np.rint((values - band.offset) / band.scale))
        attrs = {
            "scale_factor": band.scale,
            "add_offset": band.offset,
            "_FillValue": 0,
            "units": units,
        }
        bands[role] = (("y", "x"), counts.astype("u2"), attrs)

    centres = georeference.pixel_size * (np.arange(side) + 0.5)
    coordinates = {
        "y": georeference.north - centres,
        "x": georeference.west + centres,
        "spatial_ref": ((), 0, {"crs_wkt": CRS(georeference.epsg).to_wkt()}),
    }
    return xr.Dataset(bands, coordinates, {"sensor": sensor.name})


def _emissivity(ndvi: Array, red: Array) -> Array:
    """Return the emissivity in tir1 by NDVI thresholds (Skokovic et al. 2014)."""
    coefficient_set = read_sets(COEFFICIENTS / "ndvi_emissivity.toml")["skokovic-2014"]
    coefficients = cast(dict[str, float], coefficient_set.for_band("tir1"))
    pv = np.clip((ndvi - 0.2) / 0.3, 0, 1) ** 2  # the proportion of vegetation
    mixed = coefficients["vegetation"] * pv + coefficients["soil"] * (1 - pv)
    bare = coefficients["bare"] + coefficients["bare_slope"] * red
    return np.where(ndvi < 0.2, bare, mixed)


def _thermal_radiance(
    random: np.random.Generator, sensor: Sensor, temperature: Array, emissivity: Array
) -> Array:
    """Return the radiance that reaches the band tir1 through `ATMOSPHERE`, with `NOISE`."""
    band = sensor.bands["tir1"]
    assert band.k1 and band.k2
    # K1 and K2 read warmer than Planck's law over the band; see radiative_transfer.toml.
    offset = read_sets(COEFFICIENTS / "radiative_transfer.toml")[sensor.name].for_band("tir1")["d0"]
    apparent = temperature - offset + NOISE * random.standard_normal(temperature.shape, "f4")
    black_body = band.k1 / np.expm1(band.k2 / apparent)
    leaving_ground = emissivity * black_body + (1 - emissivity) * ATMOSPHERE["downwelling_tir1"]
    at_sensor = leaving_ground * ATMOSPHERE["transmittance_tir1"] + ATMOSPHERE["upwelling_tir1"]
    return np.asarray(at_sensor)


def _outside_footprint(side: int) -> Array:
    """Return the pixels outside a tilted square, which are fill as in a real scene's corners."""
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]  # each from -1 to 1, in `side` steps
    return np.asarray((abs(x + 0.2 * y) > 0.83) | (abs(y - 0.2 * x) > 0.83))
