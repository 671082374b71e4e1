"""One variable's statistics in each zone, computed on the engine that runs all recipes."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from tilestream.engine.events import Progress, Stats, add_stats
from tilestream.engine.threads import block_on
from tilestream.io.storage.locations import Location
from tilestream.model.scene import Array, Scene
from tilestream.products.api import run
from tilestream.products.options import Options
from tilestream.products.run import prepare
from tilestream.zonal.codes import Codes
from tilestream.zonal.recipe import zonal_run
from tilestream.zonal.variable import ZonalVariable

STATISTICS = ("count", "mean", "min", "max", "std")


@dataclass(frozen=True)
class ZonalResults:
    """One variable's results, with an entry for each zone in the order of the zones' labels.

    Attributes
    ----------
    statistics
        An array for each name in `STATISTICS`. A variable of classes has only "count".
    class_counts
        The numbers of pixels, with a row for each zone and a column for each class.
    """

    statistics: Mapping[str, Array]
    class_counts: Array


class ZonalStatistics:
    """A calculator of statistics by zone, with the engine's `options` for all of its runs.

    Attributes
    ----------
    stats
        The time and transfers of its runs so far.
    """

    def __init__(
        self, options: Mapping[str, Any], progress: Callable[[Progress], object] | None = None
    ) -> None:
        self._options = options
        self._progress = progress
        self.stats = Stats()

    def compute(self, variable: ZonalVariable, zones: Codes) -> ZonalResults:
        """Return a variable's statistics, and the counts of its classes, in each zone."""
        tables = self._run_reductions(variable, zones)

        # The tables have an entry for every bin, but only the bins of codes are wanted.
        counts_by_bin = tables.get("counts", np.empty(0)).reshape(zones.size, variable.bin_count)
        class_counts = counts_by_bin[np.ix_(zones.bins, variable.class_bins)].astype("i8")
        if variable.classes:
            return ZonalResults({"count": class_counts.sum(axis=1)}, class_counts)

        # The kernels may have summed the stored counts, which are now scaled to values.
        scale, offset = variable.scale_and_offset
        statistics = {name: tables[name][zones.bins] for name in STATISTICS}
        for name in ("mean", "min", "max"):
            statistics[name] = statistics[name] * scale + offset
        statistics["std"] = statistics["std"] * scale
        return ZonalResults(statistics, class_counts)

    def rasterise(
        self,
        variable: ZonalVariable,
        zones: Codes,
        template: Scene,
        output: Location,
        overwrite: bool,
    ) -> None:
        """Write a product in which every pixel has its zone's mean and shares.

        It has the id, sensor and time of `template`. Only its compiling is added to `stats`.
        """
        scene, recipe, settings = zonal_run(variable, zones, template)
        # Within the package, `run` also takes an open scene and a loaded recipe.
        product = run(
            cast(Any, scene),
            output,
            overwrite=overwrite,
            recipe=cast(Any, recipe),
            settings=settings,
            **self._options,
        )
        self.stats.compile_seconds += product.stats.compile_seconds

    def _run_reductions(self, variable: ZonalVariable, zones: Codes) -> dict[str, Any]:
        """Return the tables of the reduce kernels, by the names of their outputs."""
        template = Scene(id=variable.name, sensor=None, datetime=None, bands={})
        scene, recipe, settings = zonal_run(variable, zones, template)
        # No output is written, but only the steps that some output needs are run. The first two,
        # which include any mean and a share, need every reduction.
        options = Options.of(
            {**self._options, "recipe": recipe, "settings": settings, "outputs": recipe.outputs[:2]}
        )
        with ExitStack() as stack:
            planned = prepare(scene, options, stack)
            tables, stats = block_on(lambda: planned.statistics(self._progress))
        add_stats(self.stats, stats)
        self.stats.compile_seconds += stats.compile_seconds  # which `add_stats` leaves out
        return tables
