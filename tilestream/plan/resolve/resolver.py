"""Builds the graph, pulling each requested output back to settings, bands and defaults.

A name is looked for in this order: the user's setting, an expression or a step picked by a choice,
the scene, any other step, the default. A step may then amend what was found.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

from tilestream.kernels.declarations import Output, Table
from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError, unknown
from tilestream.model.expression import parse, pointing
from tilestream.model.quality import CORE_FLAGS, MAX_FLAGS, QA_FLAGS
from tilestream.model.recipe import PLACEHOLDER, Recipe, RecipeInput, Step
from tilestream.model.scene import OPTICAL, Scene
from tilestream.model.setting import Settings, unwrap
from tilestream.model.swath import Geometry
from tilestream.plan.graph import Call, Constant, FlagTest, Graph, Node, Read, Result, number_of
from tilestream.plan.resolve import output_grid as placement
from tilestream.plan.resolve.arguments import Taker, bind
from tilestream.plan.resolve.inputs import FACTS, Inputs
from tilestream.plan.resolve.output_grid import Placement, coarsest
from tilestream.plan.resolve.settings import AncillaryData, as_number, with_scene_date
from tilestream.plan.resolve.steps import ORIGINAL, Use, Wiring

MAX_DEPTH = 64
SETTINGS = ("mask", "flag_scheme", *placement.SETTINGS)  # that any recipe takes
_COORDINATES = {"x", "y", "lon", "lat", "time", "spatial_ref"}


def resolve(
    recipe: Recipe,
    scene: Scene,
    outputs: Sequence[str] | None,
    settings: Settings,
    registry: Registry,
    supplier: AncillaryData,
) -> Graph:
    """Steps may depend on the grid, which depends on the bands that they use: so at most twice."""
    if not scene.bands:
        raise InputError(next(iter(scene.unusable.values()), f"{scene.id} has no bands"))
    settings = with_scene_date(settings, scene)
    placed = Placement(recipe, scene, settings, supplier)
    if "control_points" in settings:
        has_dem = "dem" in settings and as_number("dem", settings["dem"], "m") is None
        dem = supplier.raster("dem", settings["dem"]).in_units("m", "dem") if has_dem else None
        placed.rectify(dem)
    grid = placed.grid(next(iter(placed.scene.bands.values())).grid)
    for _ in range(2):
        resolver = _Resolver(recipe, placed, grid, settings, registry, supplier)
        graph = resolver.graph(outputs)
        if graph.grid == grid or not resolver.inputs.rely_on_grid:
            break
        grid = graph.grid
    return graph


class _Resolver:
    def __init__(
        self,
        recipe: Recipe,
        placed: Placement,
        grid: Geometry,
        settings: Settings,
        registry: Registry,
        supplier: AncillaryData,
    ) -> None:
        def is_finer(name: str) -> bool:
            return 1.5 * supplier.raster(name, settings[name]).grid.pixel_size < grid.pixel_size

        self.wiring = wiring = Wiring(recipe, placed.scene, settings, registry, is_finer)
        self.recipe, self.scene, self.settings = recipe, wiring.scene, wiring.settings
        self.registry, self.placed = registry, placed
        self.inputs = inputs = Inputs(wiring, registry, supplier, grid)
        self.values: dict[str, Node] = {}
        self.calls: dict[Use, Call] = {}
        self.pending: list[str] = []
        self.binding: list[Use] = []
        self.steps: list[dict[str, Any]] = []
        self.warnings = [*self.scene.warnings, *placed.warnings]
        inputs.resampling = placed.resampling
        inputs.rely_on_grid = any(o.finer for c in recipe.choices.values() for o in c.values())
        if placed.record and "dem" in settings:
            inputs.rely_on_grid = True
            about = wiring.inputs.get("dem") or RecipeInput(units="m", range=placement.HEIGHTS)
            self.values["dem"] = dem = inputs.setting("dem", about, None)
            inputs.relief = placed.relief(dem if isinstance(dem, Read) else None, grid)

    def graph(self, asked: Sequence[str] | None) -> Graph:
        self._check_groups()
        # Alone, `quality` describes the recipe's usual outputs.
        names = [name for name in asked or () if name != "quality"]
        usual = [] if names else [n for t in self.recipe.outputs for n in self.wiring.require(t)]
        stored = tuple(dict.fromkeys(asked or usual))
        names = names or [name for name in usual if name != "quality"]
        for name in {*names} & _COORDINATES | self.recipe.expressions.keys() & {
            *SETTINGS,
            "quality",
        }:
            raise InputError(f"the name {name} is taken in every product; choose another")
        for name in names:
            if not self._adopt(name):
                self._refuse_output(name)
        self._check_settings()
        outputs = {name: (self.value(name), self._describe(name)) for name in names}
        for name in (name for name, (_, about) in outputs.items() if about.table):
            raise InputError(f"{name} is a table, which cannot be an output")
        marks = {
            flag: self.value(flag)
            for flag in dict.fromkeys([*QA_FLAGS, *self.recipe.flags])
            if flag in self.settings or flag in self.wiring.offered or self.wiring.maker(flag)
        }

        raised = [flag.name for call in self.calls.values() for flag in call.kernel.flags]
        flags = tuple(dict.fromkeys([*CORE_FLAGS, *self.recipe.flags, *raised]))
        if len(flags) > MAX_FLAGS:
            raise InputError(f"quality holds {MAX_FLAGS} flags, but {len(flags)} are declared")
        masked, qa = self._masked(flags), self.inputs.qa()
        grid = self.placed.grid(coarsest(self.inputs.own or self.scene.bands.values()))
        wanted = {"cloud", "shadow"} & {*masked} or "shadow" in marks
        if qa is None and wanted and "cloud" not in (*raised, *marks):
            self.warnings.append(f"{self.scene.id} has no QA band, so clouds are not masked")
        if qa and wanted and 1.5 * qa.read.band.grid.pixel_size < grid.pixel_size:
            self.warnings.append(
                "each pixel is masked by the QA at its centre, so it may hold some cloud; to leave "
                "out every cloudy cell, make a product on the scene's grid first"
            )
        self._warn_of_idle_settings()
        return Graph(
            grid=grid,
            outputs=outputs,
            stored=stored,
            qa=qa,
            computed_flags=marks,
            flags=flags,
            mask=sum(1 << flags.index(flag) for flag in masked),
            statistics={
                n: v for n, v in self.values.items() if isinstance(v, Result) and v.is_statistic
            },
            record={
                "recipe": self.recipe.model_dump(mode="json", exclude_defaults=True),
                "choices": self.wiring.choices,
                "mask": masked,
                "qa_rules": [list(rule) for rule in qa.rules or ()] if qa else [],
                "grid": repr(grid) if self.settings.keys() & {*placement.SETTINGS} else None,
                "resampling": self.placed.resampling,
                **self.placed.record,
                "constants": {
                    n: v.value for n, v in self.values.items() if isinstance(v, Constant)
                },
                "steps": self.steps,
                "ranges": {name: about.range for name, (_, about) in outputs.items()},
            },
            warnings=tuple(dict.fromkeys([*self.warnings, *self.registry.problems])),
        )

    def _adopt(self, name: str) -> bool:
        """A value that no step gives may come from a plugin, wired by its own names."""
        wiring = self.wiring
        if name in wiring.names or self.inputs.field(name):
            return True
        for kernel in self.registry.plugins.values():
            if any(output.name == name for output in kernel.outputs):
                wiring.add(Use(Step(kernel=kernel.name), kernel))
                for taker in (*kernel.inputs, *kernel.parameters):
                    self._adopt(taker.name)
                return True
        return False

    def _refuse_output(self, name: str) -> NoReturn:
        wiring = self.wiring
        known = wiring.names
        known |= {o.name for kernel in self.registry.plugins.values() for o in kernel.outputs}
        for step in self.recipe.steps:
            for template in step.gives.values():
                if step.each and name.startswith(template.partition("{")[0]):
                    wiring.require(f"{{{step.each}}}")
        raise InputError("; ".join([str(unknown("output", name, known)), *self.registry.problems]))

    def _check_groups(self) -> None:
        for name, group in self.recipe.bands.items():
            if len(set(self.wiring.groups[name])) < group.at_least:
                roles = self.wiring.require(f"{{{name}}}")
                raise InputError(
                    f"{self.recipe.name} needs at least {group.at_least} {name} bands "
                    f"{group.wording}, but has only {', '.join(roles)} of {self.scene.id}; "
                    "use another recipe, or map more bands with --band"
                )

    def _check_settings(self) -> None:
        wiring = self.wiring
        known = {*SETTINGS, *QA_FLAGS, *self.recipe.flags, *self.recipe.scenes, *self.values}
        known |= {*wiring.choices, *wiring.groups, *wiring.makers}
        for use in wiring.uses:
            if use.kernel.coefficients:
                known.add(f"{use.kernel.name}_coefficients")
            for taker in (*use.kernel.inputs, *use.kernel.parameters):
                taken = use.step.takes.get(taker.name, taker.name)
                known.update(wiring.expand(taken, use.each) if isinstance(taken, str) else ())
        wanted = [*self.recipe.outputs, *(str(i.default) for i in self.recipe.inputs.values())]
        known |= {name.removeprefix(ORIGINAL) for name in known}
        # An input without a default may be there only to be asked for as an output.
        defaults = {n for n, i in self.recipe.inputs.items() if i.default is not None}
        for name in {n for n in defaults if "{" not in n} - known - {*wanted}:
            self.warnings.append(f"{self.recipe.name} declares {name}, which no step takes")
        for name in set(self.settings) - known - set(wiring.inputs):
            raise unknown("setting", name, {*known, *wiring.inputs})

    def _warn_of_idle_settings(self) -> None:
        used = {*SETTINGS, *self.wiring.choices, *self.wiring.groups, *self.inputs.used}
        used |= {f"{use.kernel.name}_coefficients" for use in self.calls}
        self.warnings += [
            f"{self.wiring.called(name)} has no effect on these outputs with the methods in use"
            for name in self.settings
            if name not in used
        ]

    def _masked(self, flags: tuple[str, ...]) -> list[str]:
        given = unwrap(self.settings["mask"]) if "mask" in self.settings else self.recipe.mask
        listed = given if isinstance(given, list | tuple) else str(given).replace(",", " ").split()
        names = {str(name).lower() for name in listed} - {"none"}
        for name in names - set(flags):
            raise unknown("flag to mask", name, flags)
        return [flag for flag in flags if flag in names or flag == "fill"]

    def _declared(self, name: str, taker: Taker | None = None) -> RecipeInput:
        """What is known of a value that is supplied rather than computed."""
        if name in self.wiring.inputs:
            return self.wiring.inputs[name]
        makers = (maker.output for maker in self.wiring.makers.get(name, ()) if not maker.amends)
        about = next(makers, taker)
        return RecipeInput(
            units="1" if name in OPTICAL else getattr(about, "units", None),
            range=getattr(about, "range", None),
            resampling="nearest" if name in QA_FLAGS or getattr(taker, "whole", False) else None,
        )

    def _describe(self, name: str) -> Output:
        node = self.values[name]
        if isinstance(node, Result) and not node.output.units:  # an amendment that says nothing
            node = self.values.get(ORIGINAL + name, node)
        maker = next((m for m in self.wiring.makers.get(name, ()) if not m.amends), None)
        output = node.output if isinstance(node, Result) else maker.output if maker else None
        if output and (output.units or name not in self.wiring.inputs):
            return replace(output, name=name)
        if isinstance(node, Read) and node.bits:
            return Output(name, units=None, range=(0, (1 << node.bits.width) - 1), step=1)
        about = self._declared(name)
        units = about.units or (node.band.units if isinstance(node, Read) else None)
        return Output(name, units=units, range=about.range, description=about.description)

    def value(self, name: str, taker: Taker | None = None) -> Node:
        if name not in self.values:
            if name in self.pending or len(self.pending) > MAX_DEPTH:
                raise InputError(
                    f"{self.recipe.name} goes in a circle or too deep: "
                    + " needs ".join([*self.pending[-8:], name])
                )
            self.pending.append(name)
            self.values[name] = self._find(name, taker)
            self.pending.pop()
        return self.values[name]

    def _find(self, name: str, taker: Taker | None) -> Node:
        wiring, inputs = self.wiring, self.inputs
        if name.startswith(ORIGINAL):
            name = name.removeprefix(ORIGINAL)
            if not wiring.maker(name, amends=True):
                return self.value(name, taker)
        elif amending := wiring.maker(name, amends=True):
            return Result(self.call(amending.use), amending.output, amending.index)
        about, maker = self._declared(name, taker), wiring.maker(name)
        if name in self.settings:
            return inputs.setting(name, about, taker)
        if name in wiring.offered and not (maker and (maker.use.step.when or maker.use.formula)):
            return inputs.band(name, wiring.offered[name], about)
        if maker:
            call = self.call(maker.use)
            if maker.index >= max(call.bands, 1):
                raise InputError(f"{call.kernel.name} gives {call.bands} values; {name} is extra")
            return Result(call, maker.output, maker.index)
        if name in wiring.unmade:
            raise InputError(wiring.unmade[name])
        if name in QA_FLAGS:
            return FlagTest(name)
        if found := inputs.fact(name) or inputs.field(name):
            return found
        if name not in wiring.inputs and (found := inputs.of_other_scene(name)):
            return found
        default = about.default if about.default is not None else getattr(taker, "default", None)
        if default is None:
            raise self._absent(name)
        if isinstance(taker, Table) and taker.load and isinstance(default, str):
            node: Node = Constant.of(taker.load(default))
        elif isinstance(default, str):
            node = self.value(default)
        else:
            node = replace(Constant.of(default), units=about.units)
        self._warn(about.warning)
        return node

    def _absent(self, name: str) -> InputError:
        wiring, scene = self.wiring, self.scene
        hint = wiring.inputs[name].description if name in wiring.inputs else ""
        called, wanted = wiring.called(name), self.pending[0]
        needer = f"{wanted} needs {called}" if wanted != called else f"{called} is needed"
        if name in OPTICAL:
            return InputError(
                f"{needer}, but {scene.id} has no {name} band (it has "
                f"{', '.join(scene.bands) or 'none'}); map one with --band {name}=..."
            )
        if name in FACTS:
            lacks = "a date" if name == FACTS[0] else "a regular grid with a CRS"
            return InputError(f"{needer}, which takes a scene with {lacks}")
        if name in wiring.makers:
            steps = [maker.use.step for maker in wiring.makers[name] if not maker.amends]
            hint = hint or ", or ".join(
                f"--set {c}={s.options(c)[0]}" for s in steps[:1] for c in s.when
            )
        text = self.binding[-1].formula if self.binding else None
        if text and name not in wiring.names:
            for term in (term for term in parse(text) if term.value == name):
                known = {*wiring.names, *self.settings, *QA_FLAGS, *scene.constants}
                error = pointing(text, term.column, unknown("name", name[:63], known))
                return InputError(f"the expression {wanted} {error}")
        return InputError(
            f"{needer}, which the scene does not have; give it with --set {called}=..."
            + f" ({hint})" * bool(hint)
        )

    def _warn(self, text: str | None) -> None:
        """`{name}` in a recipe's warning stands for that constant."""
        known = {n: f"{x:g}" for n, v in self.values.items() if (x := number_of(v)) is not None}
        if text:
            self.warnings.append(PLACEHOLDER.sub(lambda m: known.get(m[1], m[0]), text))

    def call(self, use: Use) -> Call:
        if use not in self.calls:
            self.binding.append(use)
            bound = bind(use, self.wiring, self.value)
            self.binding.pop()
            self.calls[use] = bound.call
            self.steps.append(bound.record)
            self.warnings += bound.warnings
            self._warn(use.step.warning)
        return self.calls[use]
