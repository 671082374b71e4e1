"""The inputs, parameters and outputs that several modules of temperature kernels declare alike."""

from dataclasses import replace

from tilestream.kernels.declarations import Flag, Input, Output, Parameter
from tilestream.model.units import RADIANCE as RADIANCE_UNITS

# What the sensor sees in one thermal band: its radiance, and its brightness temperature.
RADIANCE = Input("radiance", units=RADIANCE_UNITS, typical=(7, 12))
BT = Input("bt", units="K", typical=(290, 300))
# The brightness temperatures of two bands, i near 11 um and j near 12 um.
BT_I = replace(BT, name="bt_i")
BT_J = replace(BT, name="bt_j")
VIEW_ZENITH = Input("view_zenith", typical=(0, 55))  # degrees

EMISSIVITY = Input("emissivity", units="1", typical=(0.95, 0.99))

# The atmosphere. `upwelling` is the radiance that it adds on the way to the sensor.
WATER_VAPOUR = Input("water_vapour", units="g/cm2", typical=(0.5, 4))
AIR_TEMPERATURE = Input("air_temperature", units="K", typical=(285, 300))
TRANSMITTANCE = Input("transmittance", units="1", typical=(0.6, 0.95))
UPWELLING = Input("upwelling", units=RADIANCE_UNITS, typical=(0.3, 2))

# A band's two constants in Planck's law, B(T) = k1 / (exp(k2 / T) - 1).
PLANCK_CONSTANTS = [Parameter("k1", units=RADIANCE_UNITS), Parameter("k2", units="K")]

LST_OUTPUT = Output(
    "lst",
    units="K",
    range=(150, 500),
    step=0.02,
    description="land surface temperature",
    standard_name="surface_temperature",
)
# A pixel with this flag keeps its value, but lies beyond what the method was made for.
OUTSIDE_VALIDITY = Flag("outside_validity")
