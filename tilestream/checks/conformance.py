"""The check that an author runs on a kernel. It goes through the real engine, on made-up input."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tilestream.checks.catalog import trial_of
from tilestream.checks.kernel import KernelTrial
from tilestream.checks.stack import StackTrial
from tilestream.checks.synthetic import SHAPE, Arrays
from tilestream.device.discovery import Device
from tilestream.kernels.declarations import GatherKernel, Kernel, ReduceKernel, WindowKernel
from tilestream.kernels.registry import Plugins, Registry
from tilestream.model.scene import Array


@dataclass(frozen=True)
class Check:
    """`passed` is None for a measurement, or for a check that could not be made."""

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
    """Checks no-data, tile independence and agreement with `kernel.reference`, and times it.

    `tolerance` is relative to a value, or to the output's mean size if that is larger.
    """
    found = Registry(plugins)[kernel] if isinstance(kernel, str) else kernel
    trial = trial_of(found, parameters or {}, device)
    checks = examine(trial, tolerance)
    if checks[1:]:
        speed = np.median(trial.timing().rates) / 1e6
        checks.append(Check("speed", None, f"{speed:.0f} Mpx/s on the device"))
    return checks


def examine(trial: KernelTrial | StackTrial, tolerance: float, no_data: bool = True) -> list[Check]:
    """The last is that of the reference, unless the kernel gives no values."""
    inputs, stack = trial.inputs(SHAPE), isinstance(trial, StackTrial)
    results = trial.run(inputs, SHAPE)
    if empty := [name for name, values in results.items() if np.isnan(values).all()]:
        hint = "states start as NaN" if stack else "set `typical` inputs"
        return [Check("values", False, f"{empty[0]} is no-data everywhere; {hint}")]
    gaps: Any = _gaps_in_time if stack else _no_data
    return [
        *([gaps(trial, inputs, results)] if no_data else []),
        _tiles(trial, inputs, results),
        _reference(trial, inputs, results, tolerance),
    ]


def differences(first: Arrays, second: Arrays) -> Array:
    """The pixels where any output differs."""
    pairs = ((first[name], second[name]) for name in first)
    changed = [((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=0) for a, b in pairs]
    return np.asarray(np.any(changed, axis=0))


def _no_data(trial: KernelTrial, inputs: Arrays, results: Arrays) -> Check:
    verdict = partial(Check, "no-data")
    if isinstance(trial.kernel, ReduceKernel):  # a row of NaN must count as no row at all
        cut = {name: values[:, :-1] for name, values in inputs.items()}
        expected = trial.run(cut, (SHAPE[0] - 1, SHAPE[1]))
        for name in inputs:
            holed = inputs[name].copy()
            holed[:, -1] = np.nan
            got = {n: v[:, :-1] for n, v in trial.run(inputs | {name: holed}, SHAPE).items()}
            if differences(got, expected).any():
                return verdict(False, f"a pixel with NaN in {name} is counted")
        return verdict(True, "pixels with NaN are left out")

    kernel = trial.kernel
    beyond = math.ceil(0.5 / trial.cell)
    reach = kernel.reach + beyond if isinstance(kernel, GatherKernel) else trial.halo
    for name, values in inputs.items():
        scale = trial.cell if trial.types[name] == "raster" else 1
        rows, cols = ((np.arange(side) + 0.5) / scale for side in SHAPE)
        # A lattice of holes, so that every branch of the kernel meets some.
        period = min(2 * reach + 3, 30)
        near, inside = (
            np.logical_and.outer(
                *(np.abs(at % period - period // 2 - 0.5) < far for at in (rows, cols))
            )
            for far in (reach + 0.5, 0.5 if scale == 1 else 0.1)
        )
        holed = values.copy()
        holed[0, period // 2 :: period, period // 2 :: period] = np.nan
        got = trial.run(inputs | {name: holed}, SHAPE)
        passed_on = np.all([np.isnan(v[0][inside]) for v in got.values()], axis=1).any()
        if not (passed_on or any(i.name == name and i.optional for i in kernel.inputs)):
            return verdict(False, f"NaN in {name} gives a number; test it with isnan")
        if (differences(got, results) & ~near).any():
            return verdict(False, f"NaN in {name} changes pixels that should not see it")
    return verdict(True, "NaN in gives NaN out, and other pixels are untouched")


def _gaps_in_time(trial: StackTrial, inputs: Arrays, results: Arrays) -> Check:
    cloudy = {name: np.concatenate([dates, dates[:1] * np.nan]) for name, dates in inputs.items()}
    unseen = np.isnan(inputs["value"]).all(axis=0)
    invented = any((~np.isnan(values[0]) & unseen).any() for values in results.values())
    passed = not (invented or differences(trial.run(cloudy, SHAPE), results).any())
    return Check("no-data", passed, f"a date without a value {'never ' * passed}counts")


def _tiles(trial: KernelTrial | StackTrial, inputs: Arrays, results: Arrays) -> Check:
    verdict, kernel = partial(Check, "tiles"), trial.kernel
    ways: dict[str, dict[str, Any]] = {
        "with tiles of 16": {"tile": 16},
        "with tiles of 50 and copied transfers": {"tile": 50, "transfer": "copy"},
    }
    if isinstance(trial, KernelTrial) and isinstance(kernel, WindowKernel):
        ways["with a wider halo, so the declared one is too narrow"] = {
            "kernel": replace(kernel, halo=trial.halo + 3)
        }
    for label, options in ways.items():
        if count := differences(trial.run(inputs, SHAPE, **options), results).sum():
            return verdict(False, f"{count} pixels change {label}")
    return verdict(True, "identical for every tile size and transfer mode")


def _reference(
    trial: KernelTrial | StackTrial, inputs: Arrays, results: Arrays, tolerance: float
) -> Check:
    kernel = trial.kernel
    verdict = partial(Check, "reference")
    if kernel.reference is None:
        return verdict(None, "the kernel declares no reference")
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            answer = kernel.reference(**trial.arguments(inputs, SHAPE))
        answer = answer if isinstance(answer, Mapping) else {kernel.outputs[0].name: answer}
        expected = {n: np.broadcast_to(answer[n], v.shape).astype("f8") for n, v in results.items()}
    except Exception as error:
        return verdict(False, f"the reference failed: {error!r}")
    worst = 0.0
    for output in kernel.outputs:
        low, high = output.range or (-3e38, 3e38)
        got, wanted = results[output.name], expected[output.name]
        valid = (wanted >= low) & (wanted <= high)
        if count := (valid == np.isnan(got)).sum():
            return verdict(
                False, f"{output.name} and the reference differ on no-data at {count} pixels"
            )
        size = np.maximum(np.abs(wanted[valid]), np.abs(wanted[valid]).mean() or 1)
        worst = max(worst, float((np.abs(got - wanted)[valid] / size).max()))
    return verdict(
        worst <= tolerance, f"largest relative error {worst:.1e}, against {tolerance:.0e}"
    )
