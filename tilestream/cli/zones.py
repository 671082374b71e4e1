"""The commands that make tables of maps."""

import json
from argparse import Namespace
from typing import Any

import tilestream
from tilestream.cli.display import progress_bar, stats_file, table
from tilestream.products.options import ENGINE_OPTIONS


def _engine(given: Namespace) -> dict[str, Any]:
    return {name: getattr(given, name) for name in ENGINE_OPTIONS}


def zones(given: Namespace) -> None:
    from tilestream.zonal.api import tabulate
    from tilestream.zonal.statistics import ZonalStatistics
    from tilestream.zonal.table import TableSpec

    design = TableSpec(
        **{n: getattr(given, n) for n in ("zones", "field", "names", "variables", "classes")}
    )
    report, sizes = stats_file(given.stats), list[int]()
    with progress_bar(given.quiet) as progress:
        wanted = given.output, given.period, given.paint, given.overwrite
        survey = ZonalStatistics(_engine(given), progress)
        _, stats = tabulate(given.product, design, *wanted, survey, lambda r: sizes.append(len(r)))
    report(stats)
    if not given.quiet:
        print(f"wrote {given.output}: {sum(sizes)} rows in {stats.seconds:.2f} s on {stats.device}")


def agreement(given: Namespace) -> None:
    found = tilestream.agreement(given.map, given.reference, ignore=given.ignore, **_engine(given))
    if given.json:
        print(json.dumps(found, indent=2))
        return

    def shown(figure: float | None) -> str:
        return "-" if figure is None else f"{figure:.4f}"

    lines = [("map \\ reference", *found["classes"], "user", "kappa")]
    for n, (code, row) in enumerate(zip(found["classes"], found["matrix"], strict=True)):
        lines.append((code, *row, shown(found["user"][n]), shown(found["class_kappa"][n])))
    lines.append(("producer", *map(shown, found["producer"]), "", ""))
    table([list(map(str, line)) for line in lines])
    overall, kappa = shown(found["overall"]), shown(found["kappa"])
    print(f"\noverall {overall}, kappa {kappa}, of {found['pixels']} pixels")
