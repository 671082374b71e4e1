"""The recipe that computes one variable's statistics in each zone.

Its reduce kernels give tables with an entry for each zone. Its outputs rasterise those tables:
every pixel gets its zone's `mean`, and its zone's share of each class as `share_0`, `share_1` and
so on. The caller either writes these outputs, or takes only the tables.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from tilestream.model.recipe import Expression, Recipe, RecipeInput, Step
from tilestream.model.scene import Band, Scene
from tilestream.zonal.codes import Codes
from tilestream.zonal.variable import ZonalVariable

# Breaks are lowered by this many counts. A count that was packed from a break's own value then
# reaches the break, however the division rounds.
_BREAK_TOLERANCE = 0.01


class ZonalRun(NamedTuple):
    """A scene, a recipe and its settings, which together compute one variable's statistics."""

    scene: Scene
    recipe: Recipe
    settings: dict[str, Any]


def zonal_run(variable: ZonalVariable, zones: Codes, template: Scene) -> ZonalRun:
    """Return the run for a variable. Its scene has the id, sensor and time of `template`."""
    builder = _ZonalRecipeBuilder(variable, zones)
    if not variable.classes:
        builder.add_mean()
    if variable.bin_count:
        builder.add_shares()

    bands = {"value": _value_band(variable)}
    if variable.qa:
        bands["qa"] = variable.qa
    return ZonalRun(replace(template, bands=bands), builder.build(), {"zone": zones.band})


def _value_band(variable: ZonalVariable) -> Band:
    """Return a variable as the kernels take it: as its classes' bins, its counts or its values."""
    if variable.classes:
        return variable.classes.band
    if variable.uses_counts:
        return replace(variable.band, scale=1.0, offset=0.0)
    return variable.band


class _ZonalRecipeBuilder:
    """A recipe under construction, whose band is `value` and whose one input is `zone`."""

    def __init__(self, variable: ZonalVariable, zones: Codes) -> None:
        self._variable = variable
        self._zone_count = zones.size
        self._steps: list[Step] = []
        self._outputs: dict[str, Expression] = {}
        self._indices: dict[str, str] = {}  # formulas for a pixel's entry in the table of shares

    def add_mean(self) -> None:
        """Add the step that gives the count, mean, extremes and deviation, and output `mean`."""
        variable = self._variable
        kernel = "zone_count_statistics" if variable.uses_counts else "zone_statistics"
        self._steps.append(
            Step(kernel=kernel, takes={"zones": self._zone_count}, gives={"mean": "zone_mean"})
        )
        mean = self._rasterise("mean", table="zone_mean", index="zone")
        scale, offset = variable.scale_and_offset
        self._outputs["mean"] = Expression(
            formula=f"{mean} * {scale!r} + {offset!r}",
            units=variable.band.units,
            description=f"the zone's mean {variable.name}",
        )

    def add_shares(self) -> None:
        """Add the steps that count each class in each zone, and an output for each class."""
        variable = self._variable
        pixel_class = "value"
        if variable.breaks:
            self._steps.append(Step(kernel="classify", takes={"breaks": self._kernel_breaks()}))
            pixel_class = "kind"  # that kernel's output
        bin_count = variable.bin_count
        takes: dict[str, Any] = {
            "kind": pixel_class,
            "classes": bin_count,
            "zones": self._zone_count,
        }
        self._steps.append(Step(kernel="class_counts", takes=takes))

        class_bins = variable.class_bins
        for number, class_name in enumerate(variable.class_names):
            output = f"share_{number}"
            index = f"place_{number}"
            self._indices[index] = f"zone * {bin_count} + {class_bins[number]}"
            share = self._rasterise(output, table="shares", index=index)
            self._outputs[output] = Expression(
                formula=share, units="%", description=f"share of {class_name}"
            )

    def build(self) -> Recipe:
        """Return the recipe, with all that has been added."""
        return Recipe.model_construct(
            format=1,
            name="zones",
            outputs=list(self._outputs),
            mask=["cloud", "shadow"] if self._variable.qa else [],
            inputs={"zone": RecipeInput(resampling="nearest")},
            steps=self._steps,
            expressions={**self._outputs, **self._indices},
        )

    def _kernel_breaks(self) -> list[float]:
        """Return the breaks in the units in which the kernels see the variable."""
        variable = self._variable
        scale, offset = variable.scale_and_offset
        tolerance = _BREAK_TOLERANCE if variable.uses_counts else 0.0
        return [(limit - offset) / scale - tolerance for limit in variable.breaks]

    def _rasterise(self, output: str, table: str, index: str) -> str:
        """Add a step that gives each pixel a table's entry `index`. Return its result's name."""
        result = f"of_{output}"
        self._steps.append(
            Step(kernel="paint", takes={"zone": index, "values": table}, gives={"painted": result})
        )
        return result
