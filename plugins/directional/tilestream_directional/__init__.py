"""An example plugin: the emissivity of a canopy over soil, as seen from one direction.

It is the gap function model (Jiménez-Muñoz 2004, equations 2.56-2.60). The gap fraction, which is
the share of the soil that shows between the leaves, is exp(-0.5 LAI / cos(zenith)).
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tilestream import Input, Output, PixelKernel

Floats = NDArray[np.float64]


def reference(
    lai: Floats,
    view_zenith: Floats,
    soil_emissivity: Floats,
    leaf_emissivity: Floats,
    cavity_factor: Floats,
) -> Floats:
    """Compute the model in NumPy, for `tilestream kernels --check` to compare the kernel with."""
    # The mean gap fraction over zenith angles from -90 to 90 degrees, by Gauss-Legendre quadrature.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    zeniths = nodes * np.pi / 2
    mean_gap = np.exp(-0.5 * lai[..., None] / np.cos(zeniths)) @ weights / 2
    view_gap = np.exp(-0.5 * lai / np.cos(np.radians(view_zenith)))

    # Light that the soil reflects passes through a gap on its way in, and another on its way out.
    soil_share = view_gap * mean_gap
    reflected_by_soil = soil_share * (1 - soil_emissivity)
    reflected_by_leaves = cavity_factor * (1 - soil_share) * (1 - leaf_emissivity)
    emissivity = 1 - reflected_by_soil - reflected_by_leaves

    is_valid = (lai >= 0) & (np.abs(view_zenith) < 90)
    return np.where(is_valid, emissivity, np.nan)


gap_emissivity = PixelKernel(
    name="gap_emissivity",
    version=1,
    source=Path(__file__).with_name("gap_emissivity.cl"),
    description="Directional emissivity of a canopy, by the gap function",
    citation="Jiménez-Muñoz 2004, equations 2.56-2.60",
    inputs=[
        Input("lai", typical=(0, 6)),  # leaf area index
        Input("view_zenith", typical=(0, 70)),  # degrees
        Input("soil_emissivity", units="1", typical=(0.9, 0.98)),
        Input("leaf_emissivity", units="1", typical=(0.96, 0.99)),
        Input("cavity_factor", units="1", typical=(0.2, 1)),  # the source gives no value for it
    ],
    outputs=[
        Output(
            "directional_emissivity", range=(0, 1), step=1e-4, description="directional emissivity"
        )
    ],
    reference=reference,
)
