"""The Landsat 8 scene that most benchmarks use: its name, grid, sun and calibration.

The numbers are those of the real product's MTL file. They are apart from `inputs.landsat` so that
a peer can read them without paying for that module's imports.
"""

import math
from typing import NamedTuple

PRODUCT = "LC08_L1TP_193024_20180824_20200831_02_T1"
ACQUIRED = "2018-08-24T10:02:27Z"
FULL_SHAPE = 8151, 8061
EPSG = 32633
WEST = 230385.0
NORTH = 5850915.0
PIXEL = 30  # m

SUN_ELEVATION = 47.03107233  # degrees
SUN_AZIMUTH = 154.9
_SINE_OF_SUN = math.sin(math.radians(SUN_ELEVATION))

REFLECTANCE = {"scale_factor": 2e-5 / _SINE_OF_SUN, "add_offset": -0.1 / _SINE_OF_SUN, "units": "1"}
RADIANCE = {"scale_factor": 3.342e-4, "add_offset": 0.1, "units": "W m-2 sr-1 um-1"}

# Values of QA_PIXEL.
CLEAR = 21824
CLOUD = 22280
FILL = 1
UNUSABLE_BITS = 0b11111  # fill, dilated cloud, cirrus, cloud and shadow


class Band(NamedTuple):
    """A band of the scene."""

    suffix: str  # of its file's name
    attributes: dict  # of its array in a scene store


BANDS = {
    "green": Band("B3", REFLECTANCE),
    "red": Band("B4", REFLECTANCE),
    "nir": Band("B5", REFLECTANCE),
    "swir1": Band("B6", REFLECTANCE),
    "tir1": Band("B10", RADIANCE | {"k1": 774.8853, "k2": 1321.0789}),
    "tir2": Band("B11", RADIANCE | {"k1": 480.8883, "k2": 1201.1442}),
    "qa": Band("QA_PIXEL", {"flag_scheme": "landsat-c2"}),
    "blue": Band("B2", REFLECTANCE),
    "swir2": Band("B7", REFLECTANCE),
}
# Only the standard chain and the indices need the other two.
USUAL_ROLES = ("green", "red", "nir", "swir1", "tir1", "tir2", "qa")
# The bands of its STAC items, by role, under the keys that the USGS gives them.
STAC_KEYS = {"red": "red", "nir": "nir08", "tir1": "lwir11", "tir2": "lwir12", "qa": "qa_pixel"}

ZONES = 8000  # into which `inputs.standard` divides the scene
