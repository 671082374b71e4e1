"""The `bench` command, which measures devices, compares earlier results, or tunes devices."""

import platform
import time
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tilestream._version import __version__
from tilestream.checks.benchmark import compare
from tilestream.checks.benchmark.results import (
    FILE_MARKER,
    DeviceResults,
    Measurement,
    Results,
    read_results,
)
from tilestream.cli.display import print_table, progress_bar
from tilestream.cli.options import kernel_parameters, pairs_as_dict
from tilestream.device.discovery import Device, choose_several
from tilestream.device.tuning import save_tuning
from tilestream.engine.events import Progress
from tilestream.io.storage.locations import report_file
from tilestream.model.errors import InputError, TilestreamWarning

if TYPE_CHECKING:
    from tilestream.checks.catalog import CheckCatalog

IMPOSSIBLE_GB_PER_S = 1e5  # ten times the fastest memory's
_NUMBER_HEADINGS = ("Mpx/s", "spread", "B/px", "GB/s", "of bandwidth", "compile, s")


def bench(args: Namespace) -> int:
    """Measure, compare or tune. Fail if a check has failed or a speed has regressed."""
    settings = pairs_as_dict(args.set)
    _check_arguments(args)
    report = report_file("--json", args.json, FILE_MARKER) if args.json else None
    if args.chart:
        compare.check_chart_path(Path(args.chart))

    if args.tune:
        for device in choose_several(args.device or "all"):
            _tune(device)
        return 0
    if args.compare:
        columns = compare.columns([(path, read_results(Path(path))) for path in args.compare])
        _print_comparison(columns)
    else:
        results = _measure(args, choose_several(args.device or "all"), settings)
        columns = compare.columns([("", results)])
        if report:
            report.write_text(results.model_dump_json(indent=1) + "\n")

    if args.chart:
        compare.draw_chart(columns, Path(args.chart))
    regressions = list(compare.regressions(columns, args.tolerance))
    for text in regressions:
        print(text)
    return 1 if regressions else 0


def _check_arguments(args: Namespace) -> None:
    """Refuse arguments that do not go together, and a tolerance that is not a share."""
    measures_nothing = args.compare or args.tune
    needs_measuring = args.names or args.json
    if (measures_nothing and needs_measuring) or (args.tune and args.chart):
        raise InputError("--compare and --tune measure no kernels; leave out names and reports")
    if not 0 <= args.tolerance < 1:
        raise InputError(f"--tolerance {args.tolerance:g} is not a share, such as 0.2")


def _measure(args: Namespace, devices: Sequence[Device], settings: dict[str, str]) -> Results:
    """Check and time the kernels and recipes on each device, and print its results at once."""
    from tilestream.checks.catalog import CheckCatalog

    catalog = CheckCatalog(args.plugins)
    catalog.parameters = kernel_parameters(catalog.registry.plugins.values(), settings)
    names = catalog.select_names(args.names)
    for problem in catalog.registry.problems:
        warnings.warn(problem, TilestreamWarning, stacklevel=1)

    all_results = []
    for device in devices:
        results = _drop_impossible_speeds(_measure_device(names, catalog, device, args.quiet))
        _print_device(results)
        all_results.append(results)
    return Results(
        format=1,
        tilestream=__version__,
        created=time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        system=f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        devices=all_results,
    )


def _measure_device(
    names: Sequence[str], catalog: "CheckCatalog", device: Device, quiet: bool
) -> DeviceResults:
    """Check and time the named kernels and recipes on one device, with a progress bar."""
    from tilestream.checks.benchmark.measure import measure

    total_steps = 2 * len(names)  # each is checked, and then timed
    steps_done = 0
    with progress_bar(quiet, "step") as show_progress:

        def advance() -> None:
            nonlocal steps_done
            steps_done += 1
            show_progress(Progress(steps_done, total_steps))

        return measure(names, catalog, device, advance)


def _drop_impossible_speeds(results: DeviceResults) -> DeviceResults:
    """Return a device's results without their speeds, if its clock cannot be believed.

    Some drivers, such as rusticl 22, give every event the same made-up times.
    """
    if results.bandwidth_gb_per_s < IMPOSSIBLE_GB_PER_S:
        return results
    text = f"{results.driver} does not time its kernels, so they are only checked"
    warnings.warn(text, TilestreamWarning, stacklevel=1)
    no_speeds = dict.fromkeys(("mpx_per_s", "spread", "gb_per_s", "bandwidth_share"))
    untimed = [measurement.model_copy(update=no_speeds) for measurement in results.measurements]
    return results.model_copy(update={"measurements": untimed, "sweep": []})


def _print_device(results: DeviceResults) -> None:
    """Print a device's transfer rates, its measurements, and its speed by the size of a scene."""
    print(f"{results.name}, {results.compute_units} units, {results.driver}")
    rates = {
        "bandwidth": results.bandwidth_gb_per_s,
        "upload": results.upload_gb_per_s,
        "download": results.download_gb_per_s,
    }
    believable_rates = [
        f"{name} {rate:.1f} GB/s" for name, rate in rates.items() if rate < IMPOSSIBLE_GB_PER_S
    ]
    print(", ".join(believable_rates), end="\n\n")

    headings = ("", "kind", *_NUMBER_HEADINGS, "checked by")
    print_table([headings, *map(_measurement_row, results.measurements)])

    if results.sweep:
        sizes = [f"{size.pixels / 1e6:.0f}" for size in results.sweep]
        kernel_speeds = [f"{size.device_mpx_per_s:.0f}" for size in results.sweep]
        overall_speeds = [f"{size.whole_mpx_per_s:.0f}" for size in results.sweep]
        print()
        print_table(
            [
                ("lst on million pixels", *sizes),
                ("Mpx/s in the kernels", *kernel_speeds),
                ("Mpx/s in all, in memory", *overall_speeds),
            ]
        )
    print(flush=True)


def _measurement_row(measurement: Measurement) -> Sequence[object]:
    """Return the cells of one kernel or recipe. If it was not timed, the last has its verdict."""
    if not measurement.mpx_per_s:
        blanks = [""] * len(_NUMBER_HEADINGS)
        verdict = f"{measurement.check.upper()}: {measurement.detail}"
        return measurement.name, measurement.kind, *blanks, verdict
    return (
        measurement.name,
        measurement.kind,
        f"{measurement.mpx_per_s:.0f}",
        f"{measurement.spread:.0%}",
        f"{measurement.bytes_per_pixel:.0f}",
        f"{measurement.gb_per_s:.1f}",
        f"{measurement.bandwidth_share:.0%}",
        f"{measurement.compile_seconds:.1f}" if measurement.compile_seconds else "cached",
        measurement.detail,
    )


def _print_comparison(columns: Sequence[compare.Column]) -> None:
    """Print a numbered list of the compared devices, and then their speeds side by side."""
    legend = [
        (number, column.label, column.device.driver) for number, column in enumerate(columns, 1)
    ]
    print_table(legend)

    rows: list[Sequence[object]] = [("Mpx/s", *range(1, len(columns) + 1))]
    for name in compare.case_names(columns):
        first, *others = (column.measured.get(name) for column in columns)
        baseline = first.mpx_per_s if first else None
        other_cells = [_comparison_cell(other, baseline) for other in others]
        rows.append((name, _comparison_cell(first, baseline=None), *other_cells))
    print()
    print_table(rows)


def _comparison_cell(measurement: Measurement | None, baseline: float | None) -> str:
    """Return a speed with its ratio to any baseline, or else the outcome of the check."""
    if measurement is None:
        return ""
    if not measurement.mpx_per_s:
        return measurement.check
    text = f"{measurement.mpx_per_s:.0f}"
    if baseline:
        text += f" ({measurement.mpx_per_s / baseline:.2f}x)"
    return text


def _tune(device: Device) -> None:
    """Find a device's best settings, printing each as it is found, and save them."""
    from tilestream.checks.benchmark.tune import tune

    print(f"{device.name}: speed against the default", flush=True)
    for step in tune(device):
        tried = ", ".join(f"{value}: {speed:.2f}" for value, speed in step.speeds.items() if value)
        kept = getattr(step.chosen, step.setting) or "the default"
        print(f"  {step.setting:8} {tried}; keeping {kept}", flush=True)
    print(f"  saved in {save_tuning(device, step.chosen)}")  # the last step has every choice
