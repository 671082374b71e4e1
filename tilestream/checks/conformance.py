"""The conformance checks that an author runs on a kernel: no-data, tiles and its reference."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilestream.checks.catalog import case_for_kernel
from tilestream.checks.kernel import KernelCase
from tilestream.checks.stack import StackCase
from tilestream.checks.synthetic import Arrays
from tilestream.device.discovery import Device
from tilestream.kernels.declarations import GatherKernel, Kernel, ReduceKernel, WindowKernel
from tilestream.kernels.registry import Plugins, Registry
from tilestream.model.scene import Array

SHAPE = (75, 131)  # of the synthetic input; no tile size that is tried divides it
_MAX_HOLE_SPACING = 30  # cells
_FLOAT32_RANGE = (-3e38, 3e38)


@dataclass(frozen=True)
class Check:
    """The outcome of one of the checks that `check_kernel` makes.

    Parameters
    ----------
    name : str
        What was checked: ``"no-data"``, ``"tiles"``, ``"reference"``, ``"speed"`` or ``"values"``.
    passed : bool or None
        Whether the kernel passed. It is None for a measurement, and for a check that could not
        be made.
    detail : str
        What was found, in words.

    Examples
    --------
    >>> from tilestream import Check
    >>> checks = [
    ...     Check("tiles", False, "12 pixels change with tiles of 16"),
    ...     Check("reference", None, "the kernel declares no reference"),
    ... ]
    >>> [check.name for check in checks if check.passed is False]
    ['tiles']
    """

    name: str
    passed: bool | None
    detail: str


def check_kernel(
    kernel: Kernel | str,
    *,
    parameters: Mapping[str, Any] | None = None,
    tolerance: float = 1e-5,
    plugins: Plugins = (),
    device: Device | str | int | None = None,
) -> list[Check]:
    """Check that a kernel behaves as it is declared to, and measure its speed.

    The kernel runs through the real engine, on random values within each input's `typical` span.

    Parameters
    ----------
    kernel : Kernel or str
        The kernel's declaration, or the name of a built-in kernel or a plugin.
    parameters : mapping, optional
        Values of the kernel's parameters, by name. The others get their defaults, or usual values
        such as those of the kernel's first coefficient set.
    tolerance : float, default 1e-5
        The largest error allowed against ``kernel.reference``. It is relative to the expected
        value, or to the mean magnitude of that output if this is larger.
    plugins : iterable of paths or Kernel, optional
        The folders or kernels in which to look for `kernel`, if that is a name.
    device : Device, str or int, optional
        The device to run on, or its number, its kind or a part of its name. The default is the
        first that `devices` lists.

    Returns
    -------
    list of Check
        These four, in order:

        - ``no-data``: NaN in an input gives NaN, and changes no other pixel. A reduce kernel must
          leave such a pixel out, and a stack kernel such a date.
        - ``tiles``: the results do not depend on the tile size or the transfer mode, and a window
          kernel's halo is wide enough.
        - ``reference``: the results agree with ``kernel.reference``, if there is one.
        - ``speed``: a measurement, which neither passes nor fails.

        If an output is no-data everywhere, there is only one failed check, called ``values``.

    Raises
    ------
    InputError
        If the kernel is unknown or does not compile, or a parameter needs a value.

    Examples
    --------
    >>> import tilestream
    >>> checks = tilestream.check_kernel("ndvi")  # doctest: +SKIP
    >>> [(check.name, check.passed) for check in checks]  # doctest: +SKIP
    [('no-data', True), ('tiles', True), ('reference', None), ('speed', None)]
    """
    if isinstance(kernel, str):
        kernel = Registry(plugins)[kernel]
    case = case_for_kernel(kernel, parameters or {}, device)
    checks = run_checks(case, tolerance)
    gives_values = len(checks) > 1
    if gives_values:
        speed = np.median(case.timing().rates) / 1e6
        checks.append(Check("speed", passed=None, detail=f"{speed:.0f} Mpx/s on the device"))
    return checks


def run_checks(
    case: KernelCase | StackCase, tolerance: float, check_no_data: bool = True
) -> list[Check]:
    """Return the checks of no-data (if asked for), of tiles, and last of the reference.

    If an output has no values at all, return a single failed check instead.
    """
    inputs = case.inputs(SHAPE)
    results = case.run(inputs, SHAPE)
    for name, values in results.items():
        if np.isnan(values).all():
            hint = "states start as NaN" if isinstance(case, StackCase) else "set `typical` inputs"
            return [Check("values", passed=False, detail=f"{name} is no-data everywhere; {hint}")]

    checks = []
    if check_no_data:
        if isinstance(case, StackCase):
            checks.append(_check_empty_dates(case, inputs, results))
        elif isinstance(case.kernel, ReduceKernel):
            checks.append(_check_nan_is_left_out(case, inputs))
        else:
            checks.append(_check_nan_propagates(case, inputs, results))
    checks.append(_check_tiles(case, inputs, results))
    checks.append(_check_reference(case, inputs, results, tolerance))
    return checks


def _changed_pixels(first: Arrays, second: Arrays) -> Array:
    """Return the pixels at which any band of any output differs. NaN counts as equal to NaN."""
    changed = []
    for name in first:
        both_nan = np.isnan(first[name]) & np.isnan(second[name])
        differs = (first[name] != second[name]) & ~both_nan
        changed.append(differs.any(axis=0))
    return np.asarray(np.any(changed, axis=0))


def _without_last_row(arrays: Arrays) -> Arrays:
    return {name: values[:, :-1] for name, values in arrays.items()}


def _check_nan_is_left_out(case: KernelCase, inputs: Arrays) -> Check:
    """Check that a reduce kernel gives the same with a row of NaN as without that row."""
    height, width = SHAPE
    expected = case.run(_without_last_row(inputs), (height - 1, width))
    for name, values in inputs.items():
        with_nan = values.copy()
        with_nan[:, -1] = np.nan
        actual = _without_last_row(case.run(inputs | {name: with_nan}, SHAPE))
        if _changed_pixels(actual, expected).any():
            return Check("no-data", passed=False, detail=f"a pixel with NaN in {name} is counted")
    return Check("no-data", passed=True, detail="pixels with NaN are left out")


def _check_nan_propagates(case: KernelCase, inputs: Arrays, results: Arrays) -> Check:
    """Check that NaN in an input gives NaN in some output, and changes no pixel out of its reach.

    Each input in turn gets a lattice of holes, so that every branch of the kernel meets some.
    """
    kernel = case.kernel
    if isinstance(kernel, GatherKernel):
        half_pixel = math.ceil(0.5 / case.gathered_cell_size)  # in cells
        reach = kernel.reach + half_pixel
    else:
        reach = case.halo
    # The holes lie far enough apart to leave pixels between them that none can reach.
    spacing = min(2 * reach + 3, _MAX_HOLE_SPACING)
    optional_inputs = {item.name for item in kernel.inputs if item.optional}

    for name, values in inputs.items():
        with_holes = values.copy()
        with_holes[0, spacing // 2 :: spacing, spacing // 2 :: spacing] = np.nan
        actual = case.run(inputs | {name: with_holes}, SHAPE)

        # On another grid, only a pixel near the middle of a hole must be NaN.
        cell_size = case.cell_size(name)
        in_hole = _near_holes(spacing, cell_size, 0.5 if cell_size == 1 else 0.1)
        gives_nan = any(np.isnan(output[0][in_hole]).all() for output in actual.values())
        if not gives_nan and name not in optional_inputs:
            return Check(
                "no-data", passed=False, detail=f"NaN in {name} gives a number; test it with isnan"
            )

        in_reach = _near_holes(spacing, cell_size, reach + 0.5)
        if (_changed_pixels(actual, results) & ~in_reach).any():
            return Check(
                "no-data",
                passed=False,
                detail=f"NaN in {name} changes pixels that should not see it",
            )
    return Check(
        "no-data", passed=True, detail="NaN in gives NaN out, and other pixels are untouched"
    )


def _near_holes(spacing: int, cell_size: float, distance: float) -> Array:
    """Return the pixels whose centre is within `distance` of a hole's centre, along both axes.

    `spacing` and `distance` are in cells of the input, each of which is `cell_size` pixels wide.
    """

    def is_near(length: int) -> Array:
        centres = (np.arange(length) + 0.5) / cell_size
        return np.asarray(np.abs(centres % spacing - spacing // 2 - 0.5) < distance)

    height, width = SHAPE
    return np.asarray(np.logical_and.outer(is_near(height), is_near(width)))


def _check_empty_dates(case: StackCase, inputs: Arrays, results: Arrays) -> Check:
    """Check that a stack kernel ignores a date without values, and invents none for a pixel."""
    failed = Check("no-data", passed=False, detail="a date without a value counts")

    never_observed = np.isnan(inputs["value"]).all(axis=0)
    for values in results.values():
        if (~np.isnan(values[0]) & never_observed).any():
            return failed

    with_empty_date = {}
    for name, dates in inputs.items():
        empty_date = dates[:1] * np.nan
        with_empty_date[name] = np.concatenate([dates, empty_date])
    if _changed_pixels(case.run(with_empty_date, SHAPE), results).any():
        return failed
    return Check("no-data", passed=True, detail="a date without a value never counts")


def _check_tiles(case: KernelCase | StackCase, inputs: Arrays, results: Arrays) -> Check:
    """Check that the results stay the same with other tiles, transfers and a wider halo."""
    variants: dict[str, dict[str, Any]] = {
        "with tiles of 16": {"tile": 16},
        "with tiles of 50 and copied transfers": {"tile": 50, "transfer": "copy"},
    }
    if isinstance(case, KernelCase) and isinstance(case.kernel, WindowKernel):
        widened = replace(case.kernel, halo=case.halo + 3)
        variants["with a wider halo, so the declared one is too narrow"] = {"kernel": widened}

    for description, options in variants.items():
        count = _changed_pixels(case.run(inputs, SHAPE, **options), results).sum()
        if count:
            return Check("tiles", passed=False, detail=f"{count} pixels change {description}")
    return Check("tiles", passed=True, detail="identical for every tile size and transfer mode")


def _check_reference(
    case: KernelCase | StackCase, inputs: Arrays, results: Arrays, tolerance: float
) -> Check:
    """Check the results against the kernel's `reference`, a function on NumPy arrays."""
    kernel = case.kernel
    if kernel.reference is None:
        return Check("reference", passed=None, detail="the kernel declares no reference")
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            returned = kernel.reference(**case.reference_arguments(inputs, SHAPE))
        if not isinstance(returned, Mapping):
            returned = {kernel.outputs[0].name: returned}
        references = {
            name: np.broadcast_to(returned[name], values.shape).astype("f8")
            for name, values in results.items()
        }
    except Exception as error:  # it is the author's code, which may fail in any way
        return Check("reference", passed=False, detail=f"the reference failed: {error!r}")

    worst = 0.0
    for output in kernel.outputs:
        actual = results[output.name]
        expected = references[output.name]
        low, high = output.range or _FLOAT32_RANGE
        is_valid = (expected >= low) & (expected <= high)
        # A result must be NaN just where the reference is outside the output's range.
        mismatches = (is_valid == np.isnan(actual)).sum()
        if mismatches:
            detail = f"{output.name} and the reference differ on no-data at {mismatches} pixels"
            return Check("reference", passed=False, detail=detail)

        magnitudes = np.abs(expected[is_valid])
        scale = np.maximum(magnitudes, magnitudes.mean() or 1)
        errors = np.abs(actual - expected)[is_valid] / scale
        worst = max(worst, float(errors.max()))
    detail = f"largest relative error {worst:.1e}, against {tolerance:.0e}"
    return Check("reference", passed=worst <= tolerance, detail=detail)
