"""Builds the graph, by following each requested output back to settings, bands and defaults.

A name is looked for in this order: the user's setting, an expression or a step picked by a choice,
the scene, any other step, the default. A step may then override what was found.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tilestream.kernels.declarations import Input, Output, Table
from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError, NotInSceneError, listed
from tilestream.model.grid import Grid
from tilestream.model.quality import CORE_FLAGS, MAX_FLAGS, QA_FLAGS
from tilestream.model.recipe import PLACEHOLDER, Recipe, RecipeInput, Step
from tilestream.model.scene import OPTICAL, Scene
from tilestream.model.setting import Settings
from tilestream.model.swath import Geometry
from tilestream.plan.graph import (
    Call,
    Constant,
    FlagTest,
    Graph,
    Node,
    QaMask,
    Read,
    Result,
    number_of,
)
from tilestream.plan.resolve import name_checks
from tilestream.plan.resolve.arguments import ArgumentSpec, bind
from tilestream.plan.resolve.inputs import Inputs
from tilestream.plan.resolve.missing import missing_value, unknown_output
from tilestream.plan.resolve.output_grid import (
    GRID_SETTINGS,
    GridGuess,
    Placement,
    coarsest,
    is_much_finer,
)
from tilestream.plan.resolve.settings import AncillaryData, with_scene_date
from tilestream.plan.resolve.steps import ORIGINAL, BoundRecipe, Producer, StepInstance

MAX_DEPTH = 64  # of a chain of values that need one another
CHAIN_SHOWN = 8  # of its last links, in a message
_NO_GRID = Grid(None, (1.0, 0.0, 0.0, 0.0, 1.0, 0.0), (1, 1))


def resolve(
    recipe: Recipe,
    scene: Scene,
    outputs: Sequence[str] | None,
    settings: Settings,
    registry: Registry,
    ancillary: AncillaryData,
) -> Graph:
    """Build the graph that computes `outputs` of a scene; with None, the recipe's own outputs.

    The product's grid depends on the bands that the steps read, while some steps depend on the
    grid. So the graph is built on a guess, and once more if that was wrong and was consulted.

    Of the recipe's own outputs, those are left out that need bands which the scene does not have.
    """
    settings = with_scene_date(settings, scene)
    placement = Placement(recipe, scene, settings, ancillary)

    def resolve_on(guess: GridGuess) -> Graph:
        def new_resolver() -> _Resolver:
            return _Resolver(recipe, placement, guess, settings, registry, ancillary)

        try:
            return new_resolver().graph(outputs)
        except NotInSceneError:
            if outputs is not None:
                raise
            return _graph_of_possible_outputs(new_resolver)

    # Without any band, the recipe still has to be followed, to learn which one to ask for.
    grids = [band.grid for band in placement.scene.bands.values()]
    guessed_grid = placement.grid(grids[0]) if grids else _NO_GRID
    guess = GridGuess(guessed_grid)
    graph = resolve_on(guess)
    if guess.was_consulted and graph.grid != guessed_grid:
        graph = resolve_on(GridGuess(graph.grid))
    return graph


def _graph_of_possible_outputs(new_resolver: Callable[[], "_Resolver"]) -> Graph:
    """Build the graph of those default outputs that the scene has the bands for, with a note."""
    defaults = new_resolver().default_outputs()
    reasons: dict[str, NotInSceneError] = {}
    for name in defaults:
        try:
            if name != "quality":
                new_resolver().graph([name])
        except NotInSceneError as error:
            reasons[name] = error
    possible = [name for name in defaults if name not in reasons]
    if not set(possible) - {"quality"}:
        return new_resolver().graph(None)  # which raises the error that led here

    graph = new_resolver().graph(possible)
    if not reasons:
        return graph
    # A recipe lists its main result last. Only the reason for leaving that out is worth giving.
    main_result = [name for name in defaults if name != "quality"][-1]
    note = f"the outputs leave out {listed(reasons)}, for want of bands"
    if main_result in reasons:
        note += f": {reasons[main_result]}"
    return replace(graph, warnings=(*graph.warnings, note), left_out_note=note)


class _Resolver:
    """One attempt at the graph, on one guess of the product's grid."""

    def __init__(
        self,
        recipe: Recipe,
        placement: Placement,
        guess: GridGuess,
        settings: Settings,
        registry: Registry,
        ancillary: AncillaryData,
    ) -> None:
        def is_finer(name: str) -> bool:
            raster = ancillary.raster(name, settings[name])
            return is_much_finer(raster.grid, guess.consult())

        self._recipe = recipe
        self._scene = placement.scene
        self._placement = placement
        self._registry = registry
        self._bound = BoundRecipe(recipe, self._scene, settings, registry, is_finer)
        self._inputs = Inputs(self._bound, placement, guess, registry, ancillary)

        self._values: dict[str, Node] = {}
        if self._inputs.dem:
            self._values["dem"] = self._inputs.dem
        self._calls: dict[StepInstance, Call] = {}
        self._step_records: list[dict[str, Any]] = []
        # What is being looked for and bound just now, from an output inwards.
        self._pending_names: list[str] = []
        self._pending_steps: list[StepInstance] = []
        self._warnings = list(self._scene.warnings)
        if placement.rectification:
            self._warnings += placement.rectification.warnings

    # The graph as a whole

    def graph(self, requested: Sequence[str] | None) -> Graph:
        """Resolve the outputs, then the flags, and then choose the grid from the bands in use."""
        bound = self._bound
        name_checks.check_band_groups(bound)
        stored, computed = self._output_names(requested)
        self._check_names(computed)

        outputs = {name: (self._value(name), self._describe(name)) for name in computed}
        tables = [name for name, (_, output) in outputs.items() if output.table]
        if tables:
            raise InputError(f"{tables[0]} is a table, which cannot be an output")
        computed_flags = self._computed_flags()

        raised = [flag.name for call in self._calls.values() for flag in call.kernel.flags]
        flags = tuple(dict.fromkeys([*CORE_FLAGS, *self._recipe.flags, *raised]))
        if len(flags) > MAX_FLAGS:
            raise InputError(f"quality holds {MAX_FLAGS} flags, but {len(flags)} are declared")
        masked = name_checks.flags_to_mask(bound, flags)
        qa = self._inputs.qa()

        bands = self._inputs.scene_bands or self._scene.bands.values()
        if not bands:
            scene = self._scene
            raise InputError(next(iter(scene.unusable.values()), f"{scene.id} has no bands"))
        grid = self._placement.grid(coarsest(bands))
        if "cloud" in masked or "shadow" in masked or "shadow" in computed_flags:
            self._warn_of_clouds(qa, grid, is_computed="cloud" in (*raised, *computed_flags))
        used_settings = self._inputs.used_settings
        self._warnings += self._inputs.warnings + self._idle_band_warnings(grid)
        self._warnings += name_checks.idle_setting_warnings(bound, used_settings, self._calls)

        statistics = {
            name: node
            for name, node in self._values.items()
            if isinstance(node, Result) and node.is_statistic
        }
        return Graph(
            grid=grid,
            outputs=outputs,
            stored=stored,
            qa=qa,
            computed_flags=computed_flags,
            flags=flags,
            mask=sum(1 << flags.index(flag) for flag in masked),
            statistics=statistics,
            record=self._record(outputs, masked, qa, grid),
            warnings=tuple(dict.fromkeys([*self._warnings, *self._registry.problems])),
        )

    def default_outputs(self) -> list[str]:
        """Return the recipe's own outputs, without those for bands that the scene does not have."""
        names = (name for template in self._recipe.outputs for name in self._bound.expand(template))
        return list(dict.fromkeys(names))

    def _idle_band_warnings(self, grid: Geometry) -> list[str]:
        """Warn of each band that the user mapped, and that nothing reads or takes its grid from."""
        warnings = []
        for role in sorted(self._scene.mapped - {"qa"}):
            band = self._scene.bands.get(role)
            gives_grid = "grid" in self._bound.settings and band and band.grid == grid
            if band not in self._inputs.scene_bands and not gives_grid:
                warnings.append(f"the band {role} has no effect on these outputs")
        return warnings

    def _output_names(self, requested: Sequence[str] | None) -> tuple[tuple[str, ...], list[str]]:
        """Return the names to store, and the values to compute for them.

        `quality` is no value. Asked for alone, it describes the recipe's usual outputs.
        """
        stored = list(requested or ())
        computed = [name for name in stored if name != "quality"]
        if not computed:
            templates = self._recipe.outputs
            usual = [name for template in templates for name in self._bound.require(template)]
            stored = stored or usual
            computed = [name for name in usual if name != "quality"]
        return tuple(dict.fromkeys(stored)), computed

    def _check_names(self, outputs: Sequence[str]) -> None:
        """Refuse unknown outputs, and then unknown settings, which a plugin's step may take."""
        bound = self._bound
        name_checks.check_not_reserved(bound, outputs)
        for name in outputs:
            if not self._make_known(name):
                raise unknown_output(name, bound, self._registry)
        settable = name_checks.settable_names(bound, self._values)
        self._warnings += name_checks.unused_input_warnings(bound, settable)
        name_checks.check_settings(bound, settable)

    def _make_known(self, name: str) -> bool:
        """Return whether a name is known, after adding a step for any plugin that gives it.

        Such a step takes its arguments by their own names, which other plugins may give in turn.
        """
        if name in self._bound.names or self._inputs.field(name):
            return True
        for kernel in self._registry.plugins.values():
            if any(output.name == name for output in kernel.outputs):
                self._bound.add(StepInstance(Step(kernel=kernel.name), kernel))
                for spec in (*kernel.inputs, *kernel.parameters):
                    self._make_known(spec.name)
                return True
        return False

    def _computed_flags(self) -> dict[str, Node]:
        """Resolve the values that are named after a flag, and raise it in place of the QA band."""
        bound = self._bound
        return {
            flag: self._value(flag)
            for flag in dict.fromkeys([*QA_FLAGS, *self._recipe.flags])
            if flag in bound.settings or flag in bound.scene_variables or bound.producer(flag)
        }

    def _warn_of_clouds(self, qa: QaMask | None, grid: Geometry, is_computed: bool) -> None:
        """Warn if clouds will stay in a product. `is_computed` says that a step finds them."""
        bands = self._inputs.scene_bands
        is_screened = bool(bands) and all(band.is_cloud_screened for band in bands)
        if qa is None and not is_computed and not is_screened:
            self._warnings.append(f"{self._scene.id} has no QA band, so clouds are not masked")
        if qa and is_much_finer(qa.read.band.grid, grid):
            self._warnings.append(
                "each pixel is masked by the QA at its centre, so it may hold some cloud; to leave "
                "out every cloudy cell, make a product on the scene's grid first"
            )

    def _record(
        self,
        outputs: Mapping[str, tuple[Node, Output]],
        masked: list[str],
        qa: QaMask | None,
        grid: Geometry,
    ) -> dict[str, Any]:
        """Return what a product's attributes say of how it was made."""
        is_grid_chosen = any(name in self._bound.settings for name in GRID_SETTINGS)
        record: dict[str, Any] = {
            "recipe": self._recipe.model_dump(mode="json", exclude_defaults=True),
            "choices": self._bound.choices,
            "mask": masked,
            "qa_rules": [list(rule) for rule in qa.rules or ()] if qa else [],
            "grid": repr(grid) if is_grid_chosen else None,
            "resampling": self._placement.resampling,
        }
        if self._placement.rectification:
            record["control_points"] = self._placement.rectification.record
        record["constants"] = {
            name: node.value for name, node in self._values.items() if isinstance(node, Constant)
        }
        record["steps"] = self._step_records
        record["ranges"] = {name: output.range for name, (_, output) in outputs.items()}
        return record

    # What is known about a value

    def _declared(self, name: str, spec: ArgumentSpec | None = None) -> RecipeInput:
        """Return the units, range and resampling that a value has if it is supplied.

        Where the recipe does not declare it, they are those of a step that could give it, or else
        of the argument `spec` that takes it.
        """
        if name in self._bound.inputs:
            return self._bound.inputs[name]
        producer = self._bound.any_producer(name)
        declaration = producer.output if producer else spec
        is_categorical = name in QA_FLAGS or (isinstance(spec, Input) and spec.whole)
        return RecipeInput(
            units="1" if name in OPTICAL else getattr(declaration, "units", None),
            range=getattr(declaration, "range", None),
            resampling="nearest" if is_categorical else None,
        )

    def _describe(self, name: str) -> Output:
        """Return the units, range and description with which a resolved value is stored."""
        node = self._values[name]
        if isinstance(node, Result) and not node.output.units:
            # A step that overrides a value, and states no units, leaves its description as it is.
            node = self._values.get(ORIGINAL + name, node)
        output: Output | None
        if isinstance(node, Result):
            output = node.output
        else:
            producer = self._bound.any_producer(name)
            output = producer.output if producer else None
        # A step's description is used, unless it lacks units and the recipe declares the value.
        if output and (output.units or name not in self._bound.inputs):
            return replace(output, name=name)

        # A field of bit flags is a whole number, as large as its bits allow.
        if isinstance(node, Read) and node.bits:
            return Output(name, units=None, range=(0, (1 << node.bits.width) - 1), step=1)
        declared = self._declared(name)
        units_of_band = node.band.units if isinstance(node, Read) else None
        units = declared.units or units_of_band
        return Output(name, units=units, range=declared.range, description=declared.description)

    # Finding a value

    def _value(self, name: str, spec: ArgumentSpec | None = None) -> Node:
        """Return the node of a name, which is found once. `spec` is the argument that takes it."""
        if name not in self._values:
            if name in self._pending_names or len(self._pending_names) > MAX_DEPTH:
                chain = " needs ".join([*self._pending_names[-CHAIN_SHOWN:], name])
                raise InputError(f"{self._recipe.name} goes in a circle or too deep: {chain}")
            self._pending_names.append(name)
            self._values[name] = self._find(name, spec)
            self._pending_names.pop()
        return self._values[name]

    def _find(self, name: str, spec: ArgumentSpec | None) -> Node:
        """Find a value after the step that overrides it, or for `original_NAME` before that."""
        plain_name = name.removeprefix(ORIGINAL)
        override = self._bound.producer(plain_name, overrides=True)
        if name != plain_name:
            # If no step overrides the value, its original is the value itself, and shares its node.
            return (
                self._find_source(plain_name, spec) if override else self._value(plain_name, spec)
            )
        if override:
            return Result(self._call(override.instance), override.output, override.index)
        return self._find_source(name, spec)

    def _find_source(self, name: str, spec: ArgumentSpec | None) -> Node:
        """Find where a value comes from, in the order that the head of this module gives."""
        bound = self._bound
        inputs = self._inputs
        declared = self._declared(name, spec)
        producer = bound.producer(name)
        if name in bound.settings:
            return inputs.setting(name, declared, spec)
        if producer and self._overrules_band(name, producer):
            return self._result(name, producer)
        if name in bound.scene_variables:
            return inputs.band(name, bound.scene_variables[name], declared)
        if producer:
            return self._result(name, producer)
        if name in bound.unavailable:
            raise InputError(bound.unavailable[name])
        if name in QA_FLAGS:
            return FlagTest(name)

        node = inputs.fact(name) or inputs.field(name)
        if node is None and name not in bound.inputs:
            node = inputs.of_other_scene(name)
        return node or self._default(name, declared, spec)

    def _overrules_band(self, name: str, producer: Producer) -> bool:
        """Return whether a step gives a value even if the scene has a band of that name.

        An expression does, and so does a step that a choice picks. But a band that the user
        mapped gives way only to a choice that the user made.
        """
        choices = producer.instance.step.when
        if name in self._scene.mapped:
            return any(choice in self._bound.settings for choice in choices)
        return bool(choices or producer.instance.formula)

    def _result(self, name: str, producer: Producer) -> Result:
        """Return the output of a step that gives `name`."""
        call = self._call(producer.instance)
        if producer.index >= max(call.bands, 1):
            raise InputError(f"{call.kernel.name} gives {call.bands} values; {name} is extra")
        return Result(call, producer.output, producer.index)

    def _default(self, name: str, declared: RecipeInput, spec: ArgumentSpec | None) -> Node:
        """Return the recipe's default for a value, or else the kernel's; refuse if neither has."""
        default: Any = declared.default
        if default is None:
            default = getattr(spec, "default", None)
        if default is None:
            formula = self._pending_steps[-1].formula if self._pending_steps else None
            raise missing_value(name, self._pending_names[0], formula, self._bound)

        node: Node
        if not isinstance(default, str):
            node = replace(Constant.of(default), units=declared.units)
        elif isinstance(spec, Table) and spec.load:  # a word or a file that the kernel can load
            node = Constant.of(spec.load(default))
        else:  # the name of another value
            node = self._value(default)
        self._warn(declared.warning)
        return node

    def _call(self, instance: StepInstance) -> Call:
        """Return a step's call, which is bound once however many of its outputs are needed."""
        if instance not in self._calls:
            self._pending_steps.append(instance)
            step = bind(instance, self._bound, self._value)
            self._pending_steps.pop()
            self._calls[instance] = step.call
            self._step_records.append(step.record)
            self._warnings += step.warnings
            self._warn(instance.step.warning)
        return self._calls[instance]

    def _warn(self, text: str | None) -> None:
        """Add a recipe's warning, if there is one. `{name}` in it stands for that constant."""
        if not text:
            return
        constants = {}
        for name, node in self._values.items():
            number = number_of(node)
            if number is not None:
                constants[name] = f"{number:g}"
        self._warnings.append(
            PLACEHOLDER.sub(lambda match: constants.get(match[1], match[0]), text)
        )
