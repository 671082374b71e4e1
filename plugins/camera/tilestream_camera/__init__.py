"""An example of a reader: the frames of an imaginary airborne camera.

A frame is two files. NAME.raw holds the counts of the red, near-infrared and thermal bands, one
band after another, as little-endian 16-bit integers. NAME.frame describes them in JSON:

    {"time": "2024-07-01T10:30:00Z", "crs": "EPSG:32633", "west": 400000, "north": 5600000,
     "pixel": 2, "rows": 480, "columns": 640, "gains": [0.0001, 0.0001, 0.001]}

A frame that is processed again gets a higher number: flight7-0042_v1, then flight7-0042_v2.
"""

import json
import re
from pathlib import Path

import numpy as np

from tilestream import Band, Grid, InputError, Reader, Scene

# The bands in the order of the file, with the units of their counts times their gains.
UNITS = {"red": "1", "nir": "1", "tir1": "W m-2 sr-1 um-1"}
COUNTS = np.dtype("<u2")


def raw_file_of(frame):
    return frame.removesuffix(".frame") + ".raw"


def bytes_of(header):
    """Return the size of the raw file that a header describes."""
    return len(UNITS) * header["rows"] * header["columns"] * COUNTS.itemsize


class RawBand:
    """The counts of one band: a `tilestream.Raster`."""

    dtype = np.dtype("u2")

    def __init__(self, name, counts, identity):
        self.name = name
        self._counts = counts
        self._identity = identity

    def read(self, window, out):
        out[...] = self._counts[window.slices]

    def identity(self):
        return self._identity


class CameraReader(Reader):
    """Finds, checks, opens and orders the camera's frames."""

    name = "camera"
    description = "a frame of the example camera (.frame)"
    suffixes = (".frame",)
    sensors = Path(__file__).with_name("sensors")

    def find(self, paths):
        for path in paths:
            if path.endswith(".frame"):
                yield [path, raw_file_of(path)]

    def is_complete(self, files):
        header = json.loads(files.text(files.name))
        return files.size(raw_file_of(files.name)) == bytes_of(header)

    def open(self, files):
        header = json.loads(files.text(files.name))
        raw = raw_file_of(files.name)
        if files.size(raw) != bytes_of(header):
            raise InputError(f"{raw} has {files.size(raw)} bytes, not {bytes_of(header)}")

        shape = (header["rows"], header["columns"])
        pixel = header["pixel"]
        grid = Grid(header["crs"], (pixel, 0, header["west"], 0, -pixel, header["north"]), shape)
        counts = np.memmap(files.path(raw), COUNTS, mode="r", shape=(len(UNITS), *shape))
        bands = {}
        for index, (role, units) in enumerate(UNITS.items()):
            raster = RawBand(f"{raw}, band {index + 1}", counts[index], files.identity(raw))
            gain = header["gains"][index]
            bands[role] = Band(raster, grid, scale=gain, nodata=(0,), units=units)
        return Scene(files.name.removesuffix(".frame"), "example-camera", header["time"], bands)

    def version_of(self, scene_id):
        name = re.fullmatch(r"(flight\d+-\d+)_v(\d+)", scene_id)
        if name is None:
            return None
        return name[1], name[2].zfill(6)  # so that v10 sorts after v9


reader = CameraReader()
