"""The commands that make tables from maps: `zones` and `agreement`."""

import json
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import tilestream
from tilestream.cli.display import check_stats_path, print_table, progress_bar, write_stats
from tilestream.cli.options import engine_options, pick


def zones(args: Namespace) -> None:
    """Write the table of a product's zones, without holding all of it in memory."""
    from tilestream.zonal.api import tabulate
    from tilestream.zonal.statistics import ZonalStatistics
    from tilestream.zonal.table import TableSpec

    spec = TableSpec(**pick(args, "zones", "field", "names", "variables", "classes"))
    stats_path = check_stats_path(args.stats)
    row_counts: list[int] = []  # of each period
    with progress_bar(args.quiet) as progress:
        calculator = ZonalStatistics(engine_options(args), progress)
        tabulate(
            args.product,
            spec,
            calculator,
            output=args.output,
            period=args.period,
            raster_output=args.paint,
            overwrite=args.overwrite,
            on_rows=lambda rows: row_counts.append(len(rows)),
        )

    stats = calculator.stats
    if stats_path:
        write_stats(stats_path, stats)
    if not args.quiet:
        row_count = sum(row_counts)
        print(f"wrote {args.output}: {row_count} rows in {stats.seconds:.2f} s on {stats.device}")


def agreement(args: Namespace) -> None:
    """Print the confusion matrix of two maps, with their accuracies and kappa."""
    result = tilestream.agreement(
        args.map, args.reference, ignore=args.ignore, **engine_options(args)
    )
    if args.json:
        print(json.dumps(result, indent=2))
        return

    rows: list[Sequence[Any]] = [("map \\ reference", *result["classes"], "user", "kappa")]
    for index, code in enumerate(result["classes"]):
        user_accuracy = _format_ratio(result["user"][index])
        class_kappa = _format_ratio(result["class_kappa"][index])
        rows.append((code, *result["matrix"][index], user_accuracy, class_kappa))
    rows.append(("producer", *map(_format_ratio, result["producer"]), "", ""))
    print_table(rows)

    overall = _format_ratio(result["overall"])
    kappa = _format_ratio(result["kappa"])
    print(f"\noverall {overall}, kappa {kappa}, of {result['pixels']} pixels")


def _format_ratio(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.4f}"
