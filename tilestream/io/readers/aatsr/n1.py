"""AATSR Level-1b in Envisat's own container (.N1), laid out as ESA's toolboxes show it."""

import re
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster, library, reading
from tilestream.io.formats.netcdf import start_time
from tilestream.io.readers.aatsr.bands import ABSENT, NO_FLAGS, Product, scene_of
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band, Scene
from tilestream.model.swath import Swath

MAIN_HEADER = 1247  # bytes
WIDTH, GRANULE = 512, 32  # pixels in a row; rows from one record of tie points to the next
PLACE_STEP, SUN_STEP = 25, 50  # pixels between tie points, which are centred on the track
_DATASETS = {
    "reflec_nadir_0550": "00545_00565_NM_NADIR_TOA_MDS",
    "reflec_nadir_0670": "00649_00669_NM_NADIR_TOA_MDS",
    "reflec_nadir_0870": "00855_00875_NM_NADIR_TOA_MDS",
    "reflec_nadir_1600": "01580_01640_NM_NADIR_TOA_MDS",
    "btemp_nadir_1100": "10400_11300_NM_NADIR_TOA_MDS",
    "btemp_nadir_1200": "11500_12500_NM_NADIR_TOA_MDS",
    "btemp_fward_1100": "10400_11300_NM_FWARD_TOA_MDS",
    "btemp_fward_1200": "11500_12500_NM_FWARD_TOA_MDS",
    "cloud_flags_nadir": "NADIR_VIEW_CLOUD_MDS",
    "cloud_flags_fward": "FWARD_VIEW_CLOUD_MDS",
}


def _main_header(file: File) -> dict[str, str]:
    """Checked here, since the library trusts what it is given."""
    with reading(file, "an Envisat product"), file.path.open("rb") as stream:
        text = stream.read(MAIN_HEADER).decode("ascii")
        header = dict(re.findall(r'^(\w+)="?([^"<\n]*)', text, re.M))
        if not {"PRODUCT", "TOT_SIZE"} <= {*header}:
            raise ValueError("it has no main product header")
        if file.size < int(header["TOT_SIZE"]):
            raise ValueError(f"it has {file.size} of {int(header['TOT_SIZE'])} bytes")
    if not header["PRODUCT"].startswith("ATS_TOA_1"):
        raise InputError(f"{file.label} is {header['PRODUCT'][:10]}, not AATSR's ATS_TOA_1P")
    return header


class _Records:
    def __init__(self, file: File, stack: ExitStack) -> None:
        self.file = file
        epr = library("epr", "envisat", file)
        self._reading = partial(reading, file, "an Envisat product", epr.EPRError)
        with self._reading():
            self._product = epr.Product(str(file.path))
            stack.callback(self._close)
            datasets = self._product.datasets()
            self.lengths: dict[str, int] = {d.get_name(): d.get_num_records() for d in datasets}

    def _close(self) -> None:
        with self._reading():
            self._product.close()

    def read(self, dataset: str, field: str, records: Any = None) -> Array:
        """A row for each record, reversed: the file runs from east to west by day."""
        if not self.lengths.get(dataset):
            raise InputError(f"{self.file.label} has no {dataset}")
        with self._reading():
            source = self._product.get_dataset(dataset)
            record, rows = source.create_record(), []
            for index in range(self.lengths[dataset]) if records is None else records:
                source.read_record(int(index), record)
                rows.append(record.get_field(field).get_elems()[::-1].copy())
        return np.array(rows)


def _record_of_rows(records: _Records) -> Array:
    """-1 in the granules that the file leaves out, and marks so among its tie points."""
    stored = max(records.lengths.get(dataset, 0) for dataset in _DATASETS.values())
    present = np.repeat(records.read("GEOLOCATION_ADS", "attach_flag")[:-1, 0] == 0, GRANULE)
    if not stored or not present.size:
        raise InputError(f"{records.file.label} holds no image")
    if present.all() or stored >= present.size:
        return np.arange(stored)
    index = np.cumsum(present) - 1
    return np.where(present & (index < stored), index, -1)


def open_envisat(file: File, stack: ExitStack) -> Scene:
    header, records = _main_header(file), _Records(file, stack)
    record_of = _record_of_rows(records)
    shape = len(record_of), WIDTH

    lat, lon = (records.read("GEOLOCATION_ADS", f"tie_pt_{x}") * 1e-6 for x in ("lat", "long"))
    corner = 0.5, (lat.shape[1] - WIDTH / PLACE_STEP) / 2
    lon, lat = Swath.of(lat, lon).regridded(shape, (1 / GRANULE, 1 / PLACE_STEP), corner).centres
    swath = Swath.of(lat, (lon + 180) % 360 - 180)

    def plane(name: str, field: str, dtype: str, fill: int) -> LibraryRaster:
        def fetch(window: Window) -> Array:
            down, across = window.slices
            wanted, values = record_of[down], np.full(window.shape, fill, dtype)
            if (held := wanted >= 0).any():
                values[held] = records.read(_DATASETS[name], field, wanted[held])[:, across]
            return values

        return LibraryRaster(f"{file.label}/{name}", np.dtype(dtype), shape, (file,), fetch)

    def counts(name: str) -> Band:
        units = "K" if name.startswith("btemp") else "%"
        return Band(plane(name, "bt_rad_pix", "i2", ABSENT[0]), swath, 0.01, units=units)

    def sun_elevation() -> LibraryRaster:
        degrees = records.read("NADIR_VIEW_SOLAR_ANGLES_ADS", "tie_pt_sol_elev") * 1e-3
        ties = LibraryRaster(
            file.label, degrees.dtype, degrees.shape, (file,), lambda w: degrees[w.slices]
        )
        cols = (np.arange(WIDTH) + 0.5 - WIDTH / 2) / SUN_STEP + (degrees.shape[1] - 1) / 2
        return ties.interpolated((np.arange(shape[0]) + 0.5) / GRANULE, cols)

    names = frozenset(name for name, dataset in _DATASETS.items() if records.lengths.get(dataset))
    start = start_time(header.get("SENSING_START"), file.label)
    flags = partial(plane, field="cl_land_flags", dtype="u2", fill=NO_FLAGS)
    identity = header["PRODUCT"].strip().removesuffix(".N1")
    return scene_of(Product(identity, start, swath, names, counts, flags, sun_elevation))
