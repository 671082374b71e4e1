"""The Landsat chain in float64, from the files and the published formulas alone."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import rasterio

IRRADIANCE = {5: (1490, 1033), 7: (1525, 1071)}
PLANCK = {5: (607.76, 1260.56), 7: (666.09, 1282.71)}
SINGLE_CHANNEL = {
    4: (
        1290,
        [
            [0.07247, -0.06968, 1.0788],
            [-0.60283, -0.68176, -0.13311],
            [-0.01999, 1.43469, -0.46157],
        ],
    ),
    5: (
        1256,
        [
            [0.08735, -0.09553, 1.10188],
            [-0.69188, -0.58185, -0.29887],
            [-0.03724, 1.53065, -0.45476],
        ],
    ),
    7: (
        1277,
        [
            [0.07593, -0.07132, 1.08565],
            [-0.61438, -0.70916, -0.19379],
            [-0.02892, 1.46051, -0.43199],
        ],
    ),
    8: (
        1324,
        [[0.04019, 0.02916, 1.01523], [-0.38333, -1.50294, 0.20324], [0.00918, 1.36072, -0.27514]],
    ),
}


def ndvi(red, nir):
    with np.errstate(all="ignore"):
        value = (nir - red) / (nir + red)
    return np.where((nir + red > 0) & (np.abs(value) <= 1), value, np.nan)


def cover(index):
    return np.clip((index - 0.2) / 0.3, 0, 1) ** 2


def emissivities(satellite, index, red):
    pv = cover(index)
    if satellite < 8:
        return [np.where(index < 0.2, 0.979 - 0.035 * red, 0.986 + 0.004 * pv)]
    return [
        np.where(index < 0.2, 0.979 - 0.046 * red, 0.987 * pv + 0.971 * (1 - pv)),
        np.where(index < 0.2, 0.982 - 0.027 * red, 0.989 * pv + 0.977 * (1 - pv)),
    ]


def split_window(ti, tj, ei, ej, w):
    d, e = ti - tj, (ei + ej) / 2
    moist = (54.3 - 2.238 * w) * (1 - e) + (-129.2 + 16.4 * w) * (ei - ej)
    return ti - 0.268 + 1.378 * d + 0.183 * d**2 + moist


def single_channel(satellite, radiance, t, e, w):
    b, psi = SINGLE_CHANNEL[satellite]
    p1, p2, p3 = (np.polyval(row, w) for row in psi)
    return t**2 / (b * radiance) * ((p1 * radiance + p2) / e + p3) + t - t**2 / b


def water_vapour(ti, tj, land):
    """Ren 2015 on 7 x 7 samples 3 pixels apart; also where it is too near a limit to compare."""
    a, b = (
        np.pad(np.where(land & np.isfinite(ti + tj), t, np.nan), 9, constant_values=np.nan)
        for t in (ti, tj)
    )
    a, b = (np.lib.stride_tricks.sliding_window_view(t, (19, 19))[..., ::3, ::3] for t in (a, b))
    n = np.isfinite(a).sum(axis=(2, 3))
    with np.errstate(all="ignore"):
        a, b = (t - (np.nansum(t, axis=(2, 3)) / n)[..., None, None] for t in (a, b))
        variance = np.nansum(a * a, axis=(2, 3)) / n
        ratio = np.nansum(a * b, axis=(2, 3)) / n / variance
    w = 9.087 + 0.653 * ratio - 9.674 * ratio**2
    sound = (n >= 25) & (variance >= 0.25) & (ratio > 0) & (w >= 0) & (w <= 6.3)
    marginal = (abs(variance - 0.25) < 1e-3) | (abs(w) < 0.01) | (abs(w - 6.3) < 0.01)
    return np.where(np.isfinite(ti + tj), np.where(sound, w, 2.0), np.nan), marginal


def band_temperature(response, radiance):
    """Inverts Planck's law integrated over a band's response."""
    length, weight = np.loadtxt(response, skiprows=1).T
    t = np.arange(140, 400, 0.25)
    planck = 1.19104e8 / length**5 / np.expm1(14387.7 / length / t[:, None])
    return np.interp(
        radiance, np.trapezoid(planck * weight, length) / np.trapezoid(weight, length), t
    )


class Landsat:
    """An unpacked scene with an MTL in text form."""

    def __init__(self, mtl):
        self.text = mtl.read_text(errors="ignore")
        self.stem = str(mtl)[: -len("MTL.txt")]
        self.satellite = int(re.search(r"LANDSAT_(\d)\"", self.text)[1])
        self.level_2 = "_L2SP_" in mtl.name
        self.collection = self["COLLECTION_NUMBER"]

    def __getitem__(self, key):
        found = re.search(rf'\b{key} = "?([-+\d.eE]+)', self.text)
        return found and float(found[1])

    def counts(self, name, fill=0):
        with rasterio.open(f"{self.stem}{name}.TIF") as file:
            values = file.read(1).astype("f8")
            return np.where((values == fill) | (values == file.nodata), np.nan, values)

    def radiance(self, band):
        if self.collection or self.satellite >= 8:
            gain, bias = self[f"RADIANCE_MULT_BAND_{band}"], self[f"RADIANCE_ADD_BAND_{band}"]
            return self.counts(f"B{band}") * gain + bias
        low, high = self[f"RADIANCE_MINIMUM_BAND_{band}"], self[f"RADIANCE_MAXIMUM_BAND_{band}"]
        return (high - low) / 254 * (self.counts(f"B{band}") - 1) + low

    def reflectances(self):
        sine = np.sin(np.radians(self["SUN_ELEVATION"]))
        for n, band in enumerate((4, 5) if self.satellite >= 8 else (3, 4)):
            if self.level_2:
                yield self.counts(f"SR_B{band}") * 2.75e-5 - 0.2
            elif gain := self[f"REFLECTANCE_MULT_BAND_{band}"]:
                yield (self.counts(f"B{band}") * gain + self[f"REFLECTANCE_ADD_BAND_{band}"]) / sine
            else:
                day = date.fromisoformat(re.search(r"DATE_ACQUIRED = (\S+)", self.text)[1])
                angle = (day.timetuple().tm_yday - 93.5) / (365 + (day.year % 4 == 0))
                d = 1 + 0.01674 * np.sin(2 * np.pi * angle)
                yield np.pi * self.radiance(band) * d**2 / (IRRADIANCE[self.satellite][n] * sine)

    def brightness(self, band):
        k1, k2 = (self[f"K{n}_CONSTANT_BAND_{band}"] for n in (1, 2))
        k1, k2 = (k1, k2) if k1 else PLANCK[self.satellite]
        with np.errstate(all="ignore"):
            return k2 / np.log(k1 / self.radiance(band) + 1)

    def masked(self):
        if not self.collection:
            return False
        qa = np.nan_to_num(self.counts("QA_PIXEL" if self.collection == 2 else "BQA", 1), nan=1)
        qa = qa.astype("u2")
        if self.collection == 2:
            return (qa & 0b11111 != 0) | self.unseen()
        return (qa & 0b10011 != 0) | ((qa >> 7) & 3 == 3) | ((qa >> 11) & 3 == 3)

    def unseen(self):
        """Level 1's terrain occlusion (Landsat 8 and 9) or dropped pixels (the others)."""
        path = Path(f"{self.stem}QA_RADSAT.TIF")
        if self.level_2 or not path.exists():
            return False
        with rasterio.open(path) as file:
            return (file.read(1) >> (11 if self.satellite >= 8 else 9)) & 1 == 1

    def product(self, w, responses):
        red, nir = self.reflectances()
        index = ndvi(red, nir)
        es = emissivities(self.satellite, index, red)
        if self.level_2:
            at, up, down, tau, e = (
                self.counts(f"ST_{n}", -9999) for n in ("TRAD", "URAD", "DRAD", "ATRAN", "EMIS")
            )
            es = [e * 1e-4]
            with np.errstate(all="ignore"):
                emitted = ((at - up) * 1e-3 / (tau * 1e-4) - (1 - es[0]) * down * 1e-3) / es[0]
            lst = band_temperature(responses[self.satellite], emitted)
        elif self.satellite >= 8:
            lst = split_window(self.brightness(10), self.brightness(11), *es, w)
        else:
            band = "6_VCID_1" if self.satellite == 7 else "6"
            lst = single_channel(self.satellite, self.radiance(band), self.brightness(band), *es, w)
        lst = np.where((lst >= 150) & (lst <= 500), lst, np.nan)
        values = {"ndvi": index, "pv": cover(index), "emissivity": np.mean(es, axis=0), "lst": lst}
        return {name: np.where(self.masked(), np.nan, value) for name, value in values.items()}
