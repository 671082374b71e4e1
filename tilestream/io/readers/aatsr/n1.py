"""AATSR Level-1b in Envisat's own container (.N1), laid out as ESA's toolboxes show it.

The file holds data sets of records. An image has a record for each row. Latitudes, longitudes and
the sun's angles are given at tie points, with a record for each granule of 32 rows.
"""

import re
from contextlib import ExitStack
from functools import partial

import numpy as np

from tilestream.io.formats.hdf.netcdf import parse_start_time
from tilestream.io.formats.library_raster import LibraryRaster, import_library, library_call
from tilestream.io.readers.aatsr.bands import NO_FLAGS, SCAN_ABSENT, AatsrProduct, scene_of
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Shape, Window
from tilestream.model.scene import Array, Band, Scene
from tilestream.model.swath import Swath

MAIN_HEADER_BYTES = 1247
WIDTH = 512  # pixels in a row
GRANULE_ROWS = 32  # from one record of tie points to the next
# The pixels between the tie points of a row, which are centred on the track.
GEOLOCATION_STEP = 25
SUN_STEP = 50

# The data set of each image, by the name that ESA's toolboxes give it.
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
# A line of the main header: PRODUCT="ATS_TOA_1P..." or TOT_SIZE=+00000000000819207<bytes>.
_HEADER_LINE = re.compile(r'^(\w+)="?([^"<\n]*)', re.M)


def open_envisat(file: File, stack: ExitStack) -> Scene:
    """Open a local .N1 file as a scene, which is readable until `stack` closes."""
    header = _main_header(file)
    records = _Records(file, stack)
    record_of_row = _record_of_each_row(records)
    shape = (len(record_of_row), WIDTH)
    swath = _swath(records, shape)

    def open_counts(name: str) -> Band:
        raster = _image(
            records, record_of_row, name, field="bt_rad_pix", dtype="i2", fill=SCAN_ABSENT
        )
        units = "K" if name.startswith("btemp") else "%"
        return Band(raster, swath, scale=0.01, units=units)

    def open_flags(name: str) -> LibraryRaster:
        return _image(
            records, record_of_row, name, field="cl_land_flags", dtype="u2", fill=NO_FLAGS
        )

    names = [name for name, dataset in _DATASETS.items() if records.lengths.get(dataset)]
    product = AatsrProduct(
        id=header["PRODUCT"].strip().removesuffix(".N1"),
        start=parse_start_time(header.get("SENSING_START"), file.label),
        swath=swath,
        names=frozenset(names),
        open_counts=open_counts,
        open_flags=open_flags,
        open_sun_elevation=partial(_sun_elevation, records, shape),
    )
    return scene_of(product)


def _main_header(file: File) -> dict[str, str]:
    """Read the main product header, and refuse a file that is truncated or is not AATSR's.

    This is checked here, since the library trusts what it is given.
    """
    with library_call(file, "an Envisat product"), file.path.open("rb") as stream:
        text = stream.read(MAIN_HEADER_BYTES).decode("ascii")
        header = dict(_HEADER_LINE.findall(text))
        if "PRODUCT" not in header or "TOT_SIZE" not in header:
            raise ValueError("it has no main product header")
        full_size = int(header["TOT_SIZE"])
        if file.size < full_size:
            raise ValueError(f"it has {file.size} of {full_size} bytes")
    if not header["PRODUCT"].startswith("ATS_TOA_1"):
        raise InputError(f"{file.label} is {header['PRODUCT'][:10]}, not AATSR's ATS_TOA_1P")
    return header


class _Records:
    """The data sets of an Envisat file, which are read through pyepr until `stack` closes."""

    def __init__(self, file: File, stack: ExitStack) -> None:
        self.file = file
        self.lengths: dict[str, int] = {}  # the number of records in each data set
        epr = import_library("epr", "envisat", file)
        self._reading = partial(library_call, file, "an Envisat product", epr.EPRError)
        with self._reading():
            self._product = epr.Product(str(file.path))
            stack.callback(self._close)
            for dataset in self._product.datasets():
                self.lengths[dataset.get_name()] = dataset.get_num_records()

    def _close(self) -> None:
        with self._reading():
            self._product.close()

    def read(self, dataset: str, field: str, indices: Array | None = None) -> Array:
        """Return one field of the records at `indices`, or of all, with a row for each record.

        Each row is reversed, since by day the file runs from east to west.
        """
        if not self.lengths.get(dataset):
            raise InputError(f"{self.file.label} has no {dataset}")
        if indices is None:
            indices = np.arange(self.lengths[dataset])
        rows = []
        with self._reading():
            source = self._product.get_dataset(dataset)
            record = source.create_record()
            for index in indices:
                source.read_record(int(index), record)
                values = record.get_field(field).get_elems()
                rows.append(values[::-1].copy())  # the next read overwrites the record
        return np.array(rows)


def _record_of_each_row(records: _Records) -> Array:
    """Return the index of the record that holds each row of the images, or -1 if none does.

    A file may leave out the rows of some granules, which it then flags among its tie points.
    """
    record_count = max(records.lengths.get(dataset, 0) for dataset in _DATASETS.values())
    # The last record of tie points only ends the granule before it.
    granule_is_stored = records.read("GEOLOCATION_ADS", "attach_flag")[:-1, 0] == 0
    row_is_stored = np.repeat(granule_is_stored, GRANULE_ROWS)
    if not record_count or not row_is_stored.size:
        raise InputError(f"{records.file.label} holds no image")
    # Every row has its record, unless granules are flagged and records are also lacking.
    if row_is_stored.all() or record_count >= row_is_stored.size:
        return np.arange(record_count)
    index = np.cumsum(row_is_stored) - 1
    return np.where(row_is_stored & (index < record_count), index, -1)


def _swath(records: _Records, shape: Shape) -> Swath:
    """Interpolate the latitude and longitude of every pixel from the tie points."""
    tie_lat = records.read("GEOLOCATION_ADS", "tie_pt_lat") * 1e-6  # to degrees
    tie_lon = records.read("GEOLOCATION_ADS", "tie_pt_long") * 1e-6
    # The first record lies on the image's upper edge, and the middle of each on the track.
    corner = (0.5, (tie_lat.shape[1] - WIDTH / GEOLOCATION_STEP) / 2)
    step = (1 / GRANULE_ROWS, 1 / GEOLOCATION_STEP)
    lon, lat = Swath.of(tie_lat, tie_lon).regridded(shape, step, corner).centres
    return Swath.of(lat, (lon + 180) % 360 - 180)


def _image(
    records: _Records, record_of_row: Array, name: str, field: str, dtype: str, fill: int
) -> LibraryRaster:
    """Return one field of an image's records as a raster, with `fill` in rows that have none."""

    def fetch(window: Window) -> Array:
        """Read the records under a window, and keep its columns of each."""
        rows, cols = window.slices
        indices = record_of_row[rows]
        values = np.full(window.shape, fill, dtype)
        is_stored = indices >= 0
        if is_stored.any():
            values[is_stored] = records.read(_DATASETS[name], field, indices[is_stored])[:, cols]
        return values

    file = records.file
    shape = (len(record_of_row), WIDTH)
    return LibraryRaster(f"{file.label}/{name}", np.dtype(dtype), shape, (file,), fetch)


def _sun_elevation(records: _Records, shape: Shape) -> LibraryRaster:
    """Interpolate the sun's elevation at every pixel, in degrees, from the tie points."""
    degrees = records.read("NADIR_VIEW_SOLAR_ANGLES_ADS", "tie_pt_sol_elev") * 1e-3
    file = records.file
    tie_points = LibraryRaster(
        name=file.label,
        dtype=degrees.dtype,
        shape=degrees.shape,
        files=(file,),
        fetch=lambda window: degrees[window.slices],
    )
    rows = (np.arange(shape[0]) + 0.5) / GRANULE_ROWS
    pixels_from_track = np.arange(WIDTH) + 0.5 - WIDTH / 2
    middle_tie_point = (degrees.shape[1] - 1) / 2
    cols = pixels_from_track / SUN_STEP + middle_tie_point
    return tie_points.interpolated(rows, cols)
