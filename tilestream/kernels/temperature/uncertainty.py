"""Declaring the kernel that gives the uncertainty of a method of surface temperature."""

from collections.abc import Sequence
from dataclasses import replace

from tilestream.kernels.declarations import Input, Output, Parameter, PixelKernel, Table
from tilestream.kernels.temperature.quantities import BT

FIT_ERROR = Parameter("fit_error", 0.0, units="K", description="RMSE of the method's own fit")
LST_UNCERTAINTY_OUTPUT = Output(
    "lst_uncertainty",
    units="K",
    range=(0, 60),
    step=1e-3,
    description="one sigma of land surface temperature",
    standard_name="surface_temperature standard_error",
)


def sigma(quantity: Input) -> Input:
    """Declare the input that holds one sigma of another, as `bt_uncertainty` does of `bt`."""
    return Input(f"{quantity.name}_uncertainty", units=quantity.units, typical=(0.005, 0.02))


def uncertainty_of(
    method: PixelKernel, extra_inputs: Sequence[Input], parameters: Sequence[Parameter | Table]
) -> PixelKernel:
    """Declare the kernel `METHOD_uncertainty`, which gives one sigma of a method's result.

    Its inputs are that result as `lst`, the method's own inputs, and `extra_inputs`, which are
    mostly their sigmas. `parameters` are all of its parameters. It shares the method's version,
    source file, citation, coefficients and `prepare`.
    """
    return replace(
        method,
        name=f"{method.name}_uncertainty",
        description=f"One sigma of {method.name}",
        inputs=[replace(BT, name="lst"), *method.inputs, *extra_inputs],
        parameters=parameters,
        outputs=[LST_UNCERTAINTY_OUTPUT],
        flags=(),
    )
