"""Checks and then times kernels and recipes on a device."""

import math
import multiprocessing
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict
from typing import Any

import numpy as np

from tilestream.checks import golden as answers
from tilestream.checks.benchmark.results import DeviceResults, Measurement, Size
from tilestream.checks.catalog import Subjects, Trial
from tilestream.checks.conformance import examine
from tilestream.checks.kernel import Unset
from tilestream.checks.recipes import RecipeTrial
from tilestream.checks.synthetic import stream
from tilestream.device import programs
from tilestream.device.context import open_context
from tilestream.device.discovery import Device, present
from tilestream.device.probes import probe
from tilestream.engine.threads import cores
from tilestream.model.errors import TilestreamError

SWEEP = (1, 4, 16, 64, 200)  # million pixels
MOST_CHECKERS, CHECK_SECONDS = 8, 90
REFERENCE_TOLERANCE = 1e-4


def _verdict(name: str, trial: Trial, built_in: bool) -> tuple[bool, str]:
    if built_in:
        wrong = answers.discrepancy(name, trial.results(answers.shape_for(name)))
        return not wrong, wrong or "known answers"
    assert not isinstance(trial, RecipeTrial)
    checks = examine(trial, REFERENCE_TOLERANCE, no_data=False)
    for failed in (check for check in checks if check.passed is False):
        return False, failed.detail
    return True, "its reference" if checks[-1].passed else "itself only; it has no reference"


def _check(name: str, plugins: Sequence[str], parameters: Any, device: int) -> dict[str, Any]:
    """In a process of its own, which also leaves the program in the cache."""
    subjects, before = Subjects(plugins, parameters), programs.compiled_seconds
    signal.alarm(CHECK_SECONDS)  # which ends the process
    built_in = name in subjects.recipes or name in subjects.registry.built_in
    try:
        with warnings.catch_warnings(action="ignore"):
            passed, detail = _verdict(name, subjects.trial(name, present()[device]), built_in)
    except TilestreamError as error:
        return {"check": "skipped" if isinstance(error, Unset) else "failed", "detail": str(error)}
    finally:
        signal.alarm(0)
    found = {"check": "passed" if passed else "failed", "detail": detail}
    return found | {"compile_seconds": programs.compiled_seconds - before or None}


def _checked(names: Sequence[str], subjects: Subjects, device: Device, most: int) -> Iterator[Any]:
    """Compiling takes most of the time, so it is spread over the cores."""
    given = subjects.plugins, subjects.parameters, present().index(device)
    left, spawn = list(names), multiprocessing.get_context("spawn")
    while left:
        quiet = signal.SIGINT, signal.SIG_DFL
        pool = ProcessPoolExecutor(min(most, len(left)), spawn, signal.signal, quiet)
        try:
            for job in [pool.submit(_check, name, *given) for name in left]:
                yield job.result()
                left.pop(0)
        except BrokenProcessPool:
            if min(most, len(left)) == 1:
                yield {"check": "failed", "detail": f"it crashed, or took over {CHECK_SECONDS} s"}
                left.pop(0)
            most = 1  # so that the next crash has one suspect
        finally:
            pool.shutdown(cancel_futures=True)


def _sweep(device: Device) -> Iterator[Size]:
    for millions in SWEEP:
        side = math.isqrt(millions * 10**6)
        job = RecipeTrial("lst", device).job((side, side))
        runs = [stream(*job)[0] for _ in range(3 if millions < 50 else 1)]
        stats = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
        yield Size(
            pixels=stats.pixels,
            device_mpx_per_s=stats.pixels / stats.device_seconds / 1e6,
            whole_mpx_per_s=stats.pixels / stats.seconds / 1e6,
        )


def measure(
    names: Sequence[str], subjects: Subjects, device: Device, advance: Callable[[], object]
) -> DeviceResults:
    """`advance` is called twice for each name. The sweep is made if `lst` is among them."""
    verdicts, context = [], open_context(device)
    for verdict in _checked(names, subjects, device, min(cores(), MOST_CHECKERS)):
        verdicts.append(verdict)
        advance()
    rates, measurements = probe(context), []
    for name, verdict in zip(names, verdicts, strict=True):
        about = RecipeTrial if name in subjects.recipes else subjects.registry[name]
        if verdict["check"] == "passed":
            timing = subjects.trial(name, device).timing()
            low, median, high = np.percentile(timing.rates, [25, 50, 75])
            moved = median * timing.bytes_per_pixel
            verdict |= {"mpx_per_s": median / 1e6, "spread": (high - low) / median}
            verdict |= {"bytes_per_pixel": timing.bytes_per_pixel, "gb_per_s": moved / 1e9}
            verdict |= {"bandwidth_share": moved / rates["bandwidth"]}
        measurements.append(
            Measurement(name=name, kind=about.kind, version=about.version, **verdict)
        )
        advance()
    swept = any(each.name == "lst" and each.check == "passed" for each in measurements)
    facts = {
        key: getattr(device, key) for key in ("name", "kind", "driver", "compute_units", "memory")
    }
    facts |= {f"{name}_gb_per_s": rate / 1e9 for name, rate in rates.items()}
    sweep = list(_sweep(device)) if swept else []
    return DeviceResults(
        **facts, tuning=asdict(context.tuning), measurements=measurements, sweep=sweep
    )
