"""The inputs, parameters and outputs that several modules of surface kernels declare alike."""

from tilestream.kernels.declarations import Input, Output, Parameter
from tilestream.model.dates import DATE_UNITS

RED = Input("red", units="1", typical=(0.02, 0.3))
NIR = Input("nir", units="1", typical=(0.05, 0.6))
NDVI = Input("ndvi", units="1", typical=(-0.3, 0.9))

SCENE_DAY = Parameter("scene_day", units=DATE_UNITS)
SUN_ELEVATION = Parameter("sun_elevation", range=(1, 90), description="degrees")
# Where the sun stands, and how the grid's columns and rows lie.
SUN_AND_GRID = [
    SUN_ELEVATION,
    Parameter("sun_azimuth", range=(-360, 360), description="degrees clockwise from north"),
    # The direction of the grid's y axis, in degrees clockwise from true north.
    Parameter("grid_north"),
    # The metres along x and y from one column, or one row, to the next.
    Parameter("x_per_column"),
    Parameter("x_per_row"),
    Parameter("y_per_column"),
    Parameter("y_per_row"),
]

REFLECTANCE_OUTPUT = Output(
    "reflectance", range=(-3.2, 3.2), step=1e-4, description="surface reflectance"
)
EMISSIVITY_OUTPUT = Output(
    "emissivity", range=(0.5, 1), step=1e-4, description="surface emissivity"
)
