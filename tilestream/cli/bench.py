"""The `bench` command: measures, compares or tunes."""

import platform
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from tilestream._version import __version__
from tilestream.checks.benchmark import compare as comparison
from tilestream.checks.benchmark.results import (
    FILE_MARKER,
    DeviceResults,
    Measurement,
    Results,
    read_results,
)
from tilestream.cli.display import progress_bar, table
from tilestream.cli.kernels import parameters_of
from tilestream.device.discovery import Device, choose_several
from tilestream.device.tuning import save_tuning
from tilestream.engine.events import Progress
from tilestream.io.storage.locations import report_file
from tilestream.model.errors import InputError, TilestreamWarning

IMPOSSIBLE_GB_PER_S = 1e5  # ten times the fastest memory's


def _believable(device: DeviceResults) -> DeviceResults:
    """Some drivers, such as rusticl 22, give every event the same made-up times."""
    if device.bandwidth_gb_per_s < IMPOSSIBLE_GB_PER_S:
        return device
    text = f"{device.driver} does not time its kernels, so they are only checked"
    warnings.warn(text, TilestreamWarning, stacklevel=1)
    untimed = dict.fromkeys(("mpx_per_s", "spread", "gb_per_s", "bandwidth_share"))
    checked = [each.model_copy(update=untimed) for each in device.measurements]
    return device.model_copy(update={"measurements": checked, "sweep": []})


def _row(each: Measurement) -> Sequence[object]:
    if not each.mpx_per_s:
        return each.name, each.kind, *[""] * 6, f"{each.check.upper()}: {each.detail}"
    speed = f"{each.mpx_per_s:.0f}", f"{each.spread:.0%}", f"{each.bytes_per_pixel:.0f}"
    moved = f"{each.gb_per_s:.1f}", f"{each.bandwidth_share:.0%}"
    compiled = f"{each.compile_seconds:.1f}" if each.compile_seconds else "cached"
    return each.name, each.kind, *speed, *moved, compiled, each.detail


def _show(device: DeviceResults) -> None:
    print(f"{device.name}, {device.compute_units} units, {device.driver}")
    rates = device.bandwidth_gb_per_s, device.upload_gb_per_s, device.download_gb_per_s
    named = zip(("bandwidth", "upload", "download"), rates, strict=True)
    known = (f"{name} {rate:.1f} GB/s" for name, rate in named if rate < IMPOSSIBLE_GB_PER_S)
    print(", ".join(known), end="\n\n")
    heads = (
        "",
        "kind",
        "Mpx/s",
        "spread",
        "B/px",
        "GB/s",
        "of bandwidth",
        "compile, s",
        "checked by",
    )
    table([heads, *map(_row, device.measurements)])
    if sweep := device.sweep:
        print()
        table(
            [
                ("lst on million pixels", *(f"{size.pixels / 1e6:.0f}" for size in sweep)),
                ("Mpx/s in the kernels", *(f"{size.device_mpx_per_s:.0f}" for size in sweep)),
                ("Mpx/s in all, in memory", *(f"{size.whole_mpx_per_s:.0f}" for size in sweep)),
            ]
        )
    print(flush=True)


def _measure(given: Namespace, devices: Sequence[Device], settings: dict[str, str]) -> Results:
    from tilestream.checks.benchmark.measure import measure
    from tilestream.checks.catalog import CheckCatalog

    subjects = CheckCatalog(given.plugins)
    subjects.parameters = parameters_of(subjects.registry.plugins.values(), settings)
    names, found = subjects.select_names(given.names), []
    for problem in subjects.registry.problems:
        warnings.warn(problem, TilestreamWarning, stacklevel=1)
    for device in devices:
        with progress_bar(given.quiet, "step") as show:
            steps = (show(Progress(done, 2 * len(names))) for done in count(1))
            measured = measure(names, subjects, device, steps.__next__)
        found.append(_believable(measured))
        _show(found[-1])
    created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    return Results(format=1, tilestream=__version__, created=created, system=system, devices=found)


def _tune(device: Device) -> None:
    from tilestream.checks.benchmark.tune import tune

    print(f"{device.name}: speed against the default", flush=True)
    for step in tune(device):
        tried = ", ".join(f"{value}: {speed:.2f}" for value, speed in step.speeds.items() if value)
        kept = getattr(step.chosen, step.setting) or "the default"
        print(f"  {step.setting:8} {tried}; keeping {kept}", flush=True)
    print(f"  saved in {save_tuning(device, step.chosen)}")


def _compare(columns: Sequence[comparison.Column]) -> None:
    table((n, column.label, column.device.driver) for n, column in enumerate(columns, 1))
    rows = [("Mpx/s", *map(str, range(1, len(columns) + 1)))]
    for name in comparison.case_names(columns):
        found = [column.measured.get(name) for column in columns]
        first = found[0].mpx_per_s if found[0] else None
        cells = [
            f"{each.mpx_per_s:.0f}" + (f" ({each.mpx_per_s / first:.2f}x)" if n and first else "")
            if each and each.mpx_per_s
            else (each.check if each else "")
            for n, each in enumerate(found)
        ]
        rows.append((name, *cells))
    print()
    table(rows)


def bench(given: Namespace, settings: dict[str, str]) -> int:
    if (given.compare or given.tune) and (
        given.names or given.json or (given.tune and given.chart)
    ):
        raise InputError("--compare and --tune measure no kernels; leave out names and reports")
    if not 0 <= given.tolerance < 1:
        raise InputError(f"--tolerance {given.tolerance:g} is not a share, such as 0.2")
    report = given.json and report_file("--json", given.json, FILE_MARKER)
    if given.chart:
        comparison.check_chart_path(Path(given.chart))
    if given.compare:
        columns = comparison.columns([(path, read_results(Path(path))) for path in given.compare])
        _compare(columns)
    elif given.tune:
        for device in choose_several(given.device or "all"):
            _tune(device)
        return 0
    else:
        results = _measure(given, choose_several(given.device or "all"), settings)
        columns = comparison.columns([("", results)])
        if report:
            report.write_text(results.model_dump_json(indent=1) + "\n")
    if given.chart:
        comparison.draw_chart(columns, Path(given.chart))
    faults = list(comparison.regressions(columns, given.tolerance))
    for text in faults:
        print(text)
    return int(bool(faults))
