"""A scene of five thermal bands for TES, with the atmosphere through which it is seen."""

import numpy as np
import xarray as xr
from pyproj import CRS

from inputs.samples import DATA, Sample
from tilestream.model.sensor import C1, C2

SLUM = "spectra/slum/LUMA_SLUM_IR.csv"
SPECTRA = Sample("The emissivity spectra", (SLUM,))

ROLES = [f"tir{number}" for number in range(1, 6)]
WAVELENGTHS = np.array([8.279, 8.635, 9.074, 10.659, 11.293])  # um
GAIN = 5e-4  # W m-2 sr-1 um-1 to a count
PATCH = 16  # pixels on a side that have one material and temperature


def _column(values):
    """Return a value for each band, shaped to go with arrays of bands by pixels."""
    return np.array(values, "f4")[:, None]


K1 = _column(C1 / WAVELENGTHS**5)
K2 = _column(C2 / WAVELENGTHS)
SKY = _column([2.697, 2.078, 1.828, 2.241, 2.480])
TRANSMITTANCE = _column([0.70, 0.77, 0.81, 0.84, 0.83])
UPWELLING = _column([1.8, 1.4, 1.2, 1.3, 1.4])


def settings():
    """Return the atmosphere as the settings of the `tes` recipe."""
    terms = {"downwelling": SKY, "transmittance": TRANSMITTANCE, "upwelling": UPWELLING}
    result = {}
    for term, values in terms.items():
        for role, value in zip(ROLES, values.ravel(), strict=True):
            result[f"{term}_{role}"] = float(value)
    return result


def spectra():
    """Return the emissivities of urban materials, as materials by bands, without the metals."""
    if SPECTRA.is_present:
        wavelengths, *materials = np.loadtxt(DATA / SLUM, delimiter=",", skiprows=1).T
        in_bands = np.array([np.interp(WAVELENGTHS, wavelengths, e) for e in materials], "f4")
        return in_bands[in_bands.max(1) > 0.9]

    # From nearly grey bodies to quartz-rich stone, which has a dip between 8 and 9.5 um.
    random = np.random.default_rng(0)
    count = 64
    highest = random.uniform(0.93, 0.98, (count, 1))
    depth = random.exponential(0.08, (count, 1)).clip(max=0.3)
    dip = np.array([0.8, 0.75, 1, 0.1, 0]) + random.uniform(0, 0.2, (count, len(ROLES)))
    return (highest - depth * dip).astype("f4")


def make_scene(side):
    """Return patches of urban materials at 285-315 K, with noise, as 16-bit counts."""
    random = np.random.default_rng(0)
    materials = spectra()
    patches = side // PATCH, side // PATCH
    material = random.integers(len(materials), size=patches)
    emissivity = materials[material.ravel()].T
    lst = random.uniform(285, 315, material.size)
    leaving = emissivity * K1 / np.expm1(K2 / lst) + (1 - emissivity) * SKY
    radiance = leaving * TRANSMITTANCE + UPWELLING

    bands = {}
    for role, wavelength, values in zip(ROLES, WAVELENGTHS, radiance, strict=True):
        counts = (values / GAIN).astype("u2").reshape(patches).repeat(PATCH, 0).repeat(PATCH, 1)
        counts += random.integers(64, size=counts.shape, dtype="u2")
        attributes = {"scale_factor": GAIN, "units": "W m-2 sr-1 um-1", "wavelength": wavelength}
        bands[role] = ("y", "x"), counts, attributes
    centres = 90 * (np.arange(PATCH * patches[0]) + 0.5)
    crs = (), 0, {"crs_wkt": CRS(32630).to_wkt()}
    return xr.Dataset(bands, {"y": 4.4e6 - centres, "x": 3e5 + centres, "spatial_ref": crs})
