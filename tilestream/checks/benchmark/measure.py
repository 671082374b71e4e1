"""Checks and then times kernels and recipes on a device."""

import math
import multiprocessing
import signal
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict
from typing import Any, Literal, NamedTuple

import numpy as np

from tilestream.checks import golden
from tilestream.checks.benchmark.results import DeviceResults, Measurement, Size
from tilestream.checks.catalog import Case, CheckCatalog
from tilestream.checks.conformance import run_checks
from tilestream.checks.kernel import MissingParameterError
from tilestream.checks.recipes import RecipeCase
from tilestream.checks.synthetic import Timing, run_and_discard
from tilestream.device import programs
from tilestream.device.context import open_context
from tilestream.device.discovery import Device, present
from tilestream.device.probes import probe
from tilestream.engine.threads import usable_cores
from tilestream.model.errors import TilestreamError

SWEEP = (1, 4, 16, 64, 200)  # the sizes of scene, in million pixels, at which `lst` is timed
_SINGLE_RUN_MEGAPIXELS = 50  # million pixels; smaller scenes are timed three times
MAX_CHECK_PROCESSES = 8
CHECK_SECONDS = 90  # after which a check is taken to hang
REFERENCE_TOLERANCE = 1e-4


class _Verdict(NamedTuple):
    """The outcome of checking one test case. Its fields are those of `Measurement`."""

    check: Literal["passed", "failed", "skipped"]
    detail: str
    compile_seconds: float | None = None


def measure(
    names: Sequence[str], catalog: CheckCatalog, device: Device, advance: Callable[[], object]
) -> DeviceResults:
    """Check the named test cases on a device, and time those that pass.

    `advance` is called twice for each name: after its check, and after its timing. If `lst` is
    among those that pass, it is also timed on scenes of several sizes.
    """
    context = open_context(device)
    verdicts = []
    for verdict in _check_all(names, catalog, device):
        verdicts.append(verdict)
        advance()

    bytes_per_second = probe(context)
    measurements = []
    for name, verdict in zip(names, verdicts, strict=True):
        declaration = RecipeCase if name in catalog.recipes else catalog.registry[name]
        fields = verdict._asdict()
        if verdict.check == "passed":
            timing = catalog.case(name, device).timing()
            fields |= _speed_fields(timing, bytes_per_second["bandwidth"])
        measurements.append(
            Measurement(name=name, kind=declaration.kind, version=declaration.version, **fields)
        )
        advance()

    lst_passed = any(item.name == "lst" and item.check == "passed" for item in measurements)
    sweep = list(_sweep(device)) if lst_passed else []
    return DeviceResults(
        name=device.name,
        kind=device.kind,
        driver=device.driver,
        compute_units=device.compute_units,
        memory=device.memory,
        tuning=asdict(context.tuning),
        bandwidth_gb_per_s=bytes_per_second["bandwidth"] / 1e9,
        upload_gb_per_s=bytes_per_second["upload"] / 1e9,
        download_gb_per_s=bytes_per_second["download"] / 1e9,
        measurements=measurements,
        sweep=sweep,
    )


def _check_all(names: Sequence[str], catalog: CheckCatalog, device: Device) -> Iterator[_Verdict]:
    """Check test cases in other processes, and yield their verdicts in order.

    Compiling takes most of the time, so it is spread over the cores. A kernel that crashes or
    hangs ends only a child process.
    """
    device_index = present().index(device)
    max_processes = min(usable_cores(), MAX_CHECK_PROCESSES)
    remaining = list(names)
    while remaining:
        processes = min(max_processes, len(remaining))
        pool = ProcessPoolExecutor(
            processes,
            mp_context=multiprocessing.get_context("spawn"),
            # Ctrl-C then ends a child without a traceback.
            initializer=signal.signal,
            initargs=(signal.SIGINT, signal.SIG_DFL),
        )
        try:
            futures = [
                pool.submit(
                    _check_in_child, name, catalog.plugins, catalog.parameters, device_index
                )
                for name in remaining
            ]
            for future in futures:
                yield future.result()
                remaining.pop(0)
        except BrokenProcessPool:
            if processes == 1:  # so it was the first of the remaining cases that crashed
                yield _Verdict("failed", f"it crashed, or took over {CHECK_SECONDS} s")
                remaining.pop(0)
            max_processes = 1  # so that the next crash has one suspect
        finally:
            pool.shutdown(cancel_futures=True)


def _check_in_child(
    name: str, plugins: Sequence[str], parameters: Mapping[str, Any], device_index: int
) -> _Verdict:
    """Check one test case in a child process, which leaves its program in the cache."""
    catalog = CheckCatalog(plugins, parameters)
    compiled_before = programs.compiled_seconds
    signal.alarm(CHECK_SECONDS)  # which ends the process
    is_built_in = catalog.is_built_in(name)
    try:
        with warnings.catch_warnings(action="ignore"):
            case = catalog.case(name, present()[device_index])
            verdict = _check_golden_values(name, case) if is_built_in else _check_plugin(case)
    except MissingParameterError as error:
        return _Verdict("skipped", str(error))
    except TilestreamError as error:
        return _Verdict("failed", str(error))
    finally:
        signal.alarm(0)
    compile_seconds = programs.compiled_seconds - compiled_before
    return verdict._replace(compile_seconds=compile_seconds or None)


def _check_golden_values(name: str, case: Case) -> _Verdict:
    """Compare a built-in test case with its golden values."""
    discrepancy = golden.discrepancy(name, case.results(golden.shape_for(name)))
    if discrepancy:
        return _Verdict("failed", discrepancy)
    return _Verdict("passed", "known answers")


def _check_plugin(case: Case) -> _Verdict:
    """Check that a plugin's results do not depend on tiles, and agree with its reference."""
    assert not isinstance(case, RecipeCase)
    checks = run_checks(case, REFERENCE_TOLERANCE, check_no_data=False)
    for check in checks:
        if check.passed is False:
            return _Verdict("failed", check.detail)
    reference_check = checks[-1]
    if reference_check.passed:
        return _Verdict("passed", "its reference")
    return _Verdict("passed", "itself only; it has no reference")


def _speed_fields(timing: Timing, bandwidth: float) -> dict[str, float]:
    """Return the figures of a `Measurement`. `bandwidth` is the device's, in bytes a second."""
    lower_quartile, median, upper_quartile = np.percentile(timing.rates, [25, 50, 75])
    bytes_per_second = median * timing.bytes_per_pixel
    return {
        "mpx_per_s": median / 1e6,
        "spread": (upper_quartile - lower_quartile) / median,
        "bytes_per_pixel": timing.bytes_per_pixel,
        "gb_per_s": bytes_per_second / 1e9,
        "bandwidth_share": bytes_per_second / bandwidth,
    }


def _sweep(device: Device) -> Iterator[Size]:
    """Time the `lst` recipe in memory, on a square scene of each size in `SWEEP`."""
    for millions in SWEEP:
        side = math.isqrt(millions * 10**6)
        scene, options = RecipeCase("lst", device).scene_and_options((side, side))
        repeats = 3 if millions < _SINGLE_RUN_MEGAPIXELS else 1
        runs = [run_and_discard(scene, options).stats for _ in range(repeats)]
        median_run = sorted(runs, key=lambda stats: stats.seconds)[repeats // 2]
        yield Size(
            pixels=median_run.pixels,
            device_mpx_per_s=median_run.pixels / median_run.device_seconds / 1e6,
            whole_mpx_per_s=median_run.pixels / median_run.seconds / 1e6,
        )
