"""AATSR Level-1b (ATS_TOA_1P): what its bands mean, and its netCDF export from BEAM or SNAP."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cache, partial

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.formats.netcdf import NetCdf, start_time
from tilestream.io.readers.band_roles import gather
from tilestream.io.readers.solar_correction import highest, require_daylight, under_sun
from tilestream.model.errors import InputError
from tilestream.model.scene import Band, Scene, is_thermal
from tilestream.model.sensor import load_sensor
from tilestream.model.swath import Swath

ABSENT = (-1, -2)  # scan and pixel; every other negative count is an exception code too
NO_FLAGS = 0xFFFF
CLOUDY = 1 << 1


@dataclass(frozen=True)
class Product:
    """Bands go by the names that ESA's toolboxes give them: `btemp_nadir_1100`."""

    id: str
    start: datetime
    swath: Swath
    names: frozenset[str]
    counts: Callable[[str], Band]
    flags: Callable[[str], LibraryRaster]
    sun_elevation: Callable[[], LibraryRaster]


def scene_of(product: Product) -> Scene:
    sun = cache(product.sun_elevation)

    def measured(name: str) -> Band:
        return replace(product.counts(name), nodata=ABSENT, stored_range=(0, np.inf))

    def optical(role: str, name: str) -> Band:
        require_daylight(product.id, role, highest(sun()))
        return under_sun(measured(name).in_units("1", role), sun())

    def forward(name: str) -> Band:
        band = measured(name)
        assert isinstance(band.raster, LibraryRaster)
        clear = band.raster.without(product.flags("cloud_flags_fward"), CLOUDY, ABSENT[0])
        return replace(band, raster=clear)

    def qa(name: str) -> Band:
        flags = product.flags(name)
        flags.check_shape(product.swath.shape)
        return Band(flags, product.swath, nodata=(NO_FLAGS,), flag_scheme="aatsr")

    openers: dict[str, tuple[Callable[[str], Band], str]] = {}
    for role, band in load_sensor("aatsr").bands.items():
        if is_thermal(role):
            openers[role] = measured, f"btemp_nadir_{band.name}"
            openers[f"{role}_oblique"] = forward, f"btemp_fward_{band.name}"
        else:
            openers[role] = partial(optical, role), f"reflec_nadir_{band.name}"
    openers["qa"] = qa, "cloud_flags_nadir"
    bands, unusable = gather(
        {role: partial(f, name) for role, (f, name) in openers.items() if name in product.names}
    )
    return Scene(product.id, "aatsr", f"{product.start.isoformat()}Z", bands, unusable)


def is_export(file: NetCdf) -> bool:
    # ATSR-1 and ATSR-2 have the same band names, but other wavelengths.
    kind = str(file.attrs.get("product_type", "ATS_TOA_1"))
    named = any(name.startswith(("btemp_nadir_", "reflec_nadir_")) for name in file.names)
    return named and kind.startswith("ATS_TOA_1")


def open_export(file: NetCdf) -> Scene:
    lat, lon = file.values("lat"), file.values("lon")
    lon.check_shape(lat.shape)
    swath = Swath.of(lat.whole(), lon.whole())

    def sun_elevation() -> LibraryRaster:
        ties, about = file.values("sun_elev_nadir"), file.about("sun_elev_nadir")
        if ties.shape == swath.shape and "subsampling_x" not in about:
            return replace(ties, dtype=np.dtype("f4"))
        try:
            rows, cols = (
                (np.arange(size) + 0.5 - about[f"offset_{axis}"]) / about[f"subsampling_{axis}"]
                for axis, size in zip("yx", swath.shape, strict=True)
            )
        except KeyError as error:
            raise InputError(f"{ties.name} lacks {error}, which places its tie points") from None
        return ties.interpolated(rows, cols)

    start = start_time(file.attrs.get("start_date"), file.file.label)
    counts = partial(file.band, grid=swath)
    return scene_of(
        Product(file.file.path.stem, start, swath, file.names, counts, file.flags, sun_elevation)
    )
