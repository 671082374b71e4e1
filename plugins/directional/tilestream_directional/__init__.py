"""The emissivity of a canopy over soil, as seen from one direction."""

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
    nodes, weights = np.polynomial.legendre.leggauss(200)
    mean_gap = np.exp(-0.5 * lai[..., None] / np.cos(nodes * np.pi / 2)) @ weights / 2
    soil = np.exp(-0.5 * lai / np.cos(np.radians(view_zenith))) * mean_gap
    value = 1 - soil * (1 - soil_emissivity) - cavity_factor * (1 - soil) * (1 - leaf_emissivity)
    return np.where((lai >= 0) & (np.abs(view_zenith) < 90), value, np.nan)


gap_emissivity = PixelKernel(
    name="gap_emissivity",
    version=1,
    source=Path(__file__).with_name("gap_emissivity.cl"),
    description="Directional emissivity of a canopy, by the gap function",
    citation="Jiménez-Muñoz 2004, equations 2.56-2.60",
    inputs=[
        Input("lai", typical=(0, 6)),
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
