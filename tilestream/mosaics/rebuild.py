"""A rebuild gives an existing mosaic another spec, and makes its stale observations again.

Each option is what the call names, or else what the mosaic has. The grid stays as it is.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

from tilestream.kernels.registry import Plugins, Registry
from tilestream.model.errors import InputError, listed
from tilestream.model.recipe import Recipe, load_recipe, with_expressions
from tilestream.model.text import validate
from tilestream.model.variable import Variable
from tilestream.mosaics.request import COMPOSITING_OPTIONS, Request, dump_recipe
from tilestream.mosaics.scenes.sources import Sources, SourcesConfig
from tilestream.mosaics.scenes.survey import NewScene
from tilestream.mosaics.scenes.undated import why_dates_are_needed
from tilestream.mosaics.scenes.variables import choose_variables, needed_by_reducers
from tilestream.mosaics.specs import default_calendar, is_built_in_recipe, make_spec
from tilestream.mosaics.staleness import is_stale, lacks_variables
from tilestream.mosaics.storage.calendar import Calendar
from tilestream.mosaics.storage.catalog import Catalog, has_undated_scenes, time_span
from tilestream.mosaics.storage.records import MosaicSpec, ProcessingSpec, SceneRecord
from tilestream.plan.mosaic.layers import find_reducer


class Rebuild:
    """The decisions of one call with `--rebuild`.

    Parameters
    ----------
    request
        The call.
    catalog
        The mosaic's catalog before the rebuild.
    conflicts
        The names of the options in which the call differs from the mosaic.

    Attributes
    ----------
    processing
        The recipe, settings, reducers and the like of the rebuilt mosaic.
    """

    def __init__(self, request: Request, catalog: Catalog, conflicts: Collection[str]) -> None:
        self._request = request
        self._catalog = catalog
        self._old_spec = catalog.spec
        self._conflicts = conflicts
        # A call that changes only how observations are composited should read no scene. So it
        # leaves stale observations, and an outdated built-in recipe, as they are.
        self._only_composites = bool(conflicts) and COMPOSITING_OPTIONS.issuperset(conflicts)
        self.processing = self._new_processing()

    # The new processing

    def _new_processing(self) -> ProcessingSpec:
        """Combine the options that the call names with the mosaic's for the rest."""
        request = self._request
        old = self._old_spec
        requested = request.processing()
        recipe = self._new_recipe(requested.recipe)

        if requested.settings:
            settings = requested.settings
        elif "reduce" in self._conflicts:
            # A setting that only an old reducer took would now be refused as unknown.
            plugins = request.options.get("plugins", ())
            settings = _settings_for_reducers(old, requested.reduce, plugins)
        else:
            settings = old.settings

        return ProcessingSpec.model_construct(
            recipe=recipe,
            settings=settings,
            dtype=request.options.get("dtype", old.dtype),
            resampling=requested.resampling or old.resampling,
            reduce=old.reduce if request.reduce is None else requested.reduce,
            period=old.period if request.period is None else requested.period,
        )

    def _new_recipe(self, requested: dict[str, Any]) -> dict[str, Any]:
        """Return the call's recipe if it names another, or else the mosaic's with any changes."""
        options = self._request.options
        if "recipe" in options and "recipe" in self._conflicts:
            return requested

        expressions = options.get("expressions", {})
        recipe = self._old_spec.recipe
        if self._only_composites and not expressions:
            return recipe
        if not self._only_composites and _has_built_in_recipe(self._old_spec):
            # A full rebuild brings a copy of a built-in recipe up to date.
            recipe = _current_built_in_recipe(recipe)
        extended = with_expressions(recipe, expressions)
        return dump_recipe(validate(Recipe, extended, "the mosaic's recipe"))

    def sources_config(self, options: Mapping[str, Any]) -> SourcesConfig:
        """Return what opens the scenes, given the call's options. It has no variables yet.

        The outputs stay the mosaic's, unless the call names others or changes the recipe.
        """
        options = dict(options)
        if "outputs" not in options and "recipe" not in self._conflicts:
            options["outputs"] = [variable.name for variable in _outputs_of(self._old_spec)]
        return SourcesConfig(self.processing, variables=(), quality=None, options=options)

    def warnings(self) -> list[str]:
        """Return a warning if the call names settings, and leaves out some that the mosaic had."""
        lost = sorted(self._old_spec.settings.keys() - self.processing.settings.keys())
        if not (lost and self._request.options.get("settings")):
            return []
        return [
            f"the mosaic no longer has the settings {', '.join(lost)}, since those that a "
            "rebuild names replace all the others"
        ]

    # The new spec

    def reuse_variables(self, sources: Sources) -> bool:
        """Give `sources` the mosaic's old variables if they will do, and return whether they do.

        They do if the outputs are the same, and the reducers need no variable that is new.
        """
        old = self._old_spec
        outputs = _outputs_of(old)
        if set(sources.setup.outputs or ()) != {variable.name for variable in outputs}:
            return False
        available = {variable.name: variable for variable in old.variables}
        if old.quality:
            available[old.quality.name] = old.quality
        if not needed_by_reducers(sources.reducers).issubset(available):
            return False
        sources.variables = choose_variables(outputs, available, sources.reducers)
        sources.quality = old.quality
        return True

    def new_spec(self, sources: Sources, joining: Sequence[NewScene]) -> MosaicSpec:
        """Return the spec of the rebuilt mosaic. `joining` are the scenes that the call adds."""
        old = self._old_spec
        spec = make_spec(sources, old.grid, self._new_start(joining), old.zarr_format)
        reason = why_dates_are_needed(spec.period, spec.start, sources.reducers)
        if reason and has_undated_scenes(self._catalog.root):
            undated = [record.id for record in self._catalog.scenes() if record.datetime is None]
            raise InputError(
                f"the mosaic has scenes without a date, and {reason}; first take them out with "
                f"--remove: {listed(undated)}"
            )
        if old.built_in and spec.recipe == old.recipe:
            # It stays a built-in recipe, even if that has changed since the copy was made.
            return spec.model_copy(update={"built_in": True})
        return spec

    def _new_start(self, joining: Sequence[NewScene]) -> date | None:
        """Return the first day of the rebuilt mosaic's calendar.

        With another period, a start that came from the first scene comes from it again. One that
        the user chose is kept, but moves back to the beginning of its month or year if need be.
        """
        old = self._old_spec
        period = self.processing.period
        requested = self._request.calendar(period)
        if requested:
            return requested.start
        if period == old.period:
            return old.start

        earliest = self._earliest_day(joining)
        was_chosen = old.calendar != default_calendar(old.period, earliest)
        if old.start and was_chosen:
            return Calendar.around(period, old.start).start
        return default_calendar(period, earliest).start

    def _earliest_day(self, joining: Sequence[NewScene]) -> date:
        """Return the day of the first scene, old or new, or else the old calendar's first day."""
        times = [scene.record.datetime for scene in joining if scene.record.datetime]
        times += time_span(self._catalog.root) or ()
        if not times:
            return self._old_spec.calendar.first_day(0)
        return min(times).date()

    # The observations to make again

    def renews_observations(self, sources: Sources) -> bool:
        """Return whether any of the mosaic's observations is unfit for the new spec."""
        provenance_names = {name for part in self._catalog.root.parts for name in part.makings}
        return any(self._is_unfit(name, sources) for name in provenance_names)

    def scenes_to_renew(self, scenes: Sequence[SceneRecord], sources: Sources) -> list[SceneRecord]:
        """Return those of these scenes whose observations are unfit, or are not stored."""
        provenance_names = {scene.making for scene in scenes}
        unfit = {name for name in provenance_names if self._is_unfit(name, sources)}
        on_grid = [scene for scene in scenes if scene.footprint]
        return [scene for scene in on_grid if scene.making in unfit or not scene.observation]

    def _is_unfit(self, provenance_name: str, sources: Sources) -> bool:
        """Return whether the observations that have this provenance must be made again."""
        provenance = self._catalog.provenance(provenance_name)
        if self._only_composites:
            return lacks_variables(provenance, sources)
        return is_stale(provenance, sources)


def _has_built_in_recipe(spec: MosaicSpec) -> bool:
    """Return whether a mosaic's recipe is a copy of a built-in one."""
    if spec.built_in is None:  # format 1 did not record it
        return is_built_in_recipe(spec.recipe)
    return spec.built_in


def _current_built_in_recipe(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return today's built-in recipe, with the outputs and expressions of a mosaic's copy of it."""
    recipe = dump_recipe(load_recipe(recorded["name"]))
    recipe["outputs"] = recorded["outputs"]
    recipe["expressions"] = recipe.get("expressions", {}) | recorded.get("expressions", {})
    return recipe


def _settings_for_reducers(
    old: MosaicSpec, new_reducers: Sequence[str], plugins: Plugins
) -> dict[str, Any]:
    """Return a mosaic's settings without the parameters that only its old reducers take."""
    registry = Registry(plugins)
    unused: set[str] = set()
    for name in old.reduce:
        with suppress(InputError):  # an old reducer's plugin need not be at hand any more
            unused |= find_reducer(name, registry, old.settings).parameters.keys()
    for name in new_reducers:
        unused -= find_reducer(name, registry, old.settings).parameters.keys()
    return {name: value for name, value in old.settings.items() if name not in unused}


def _outputs_of(spec: MosaicSpec) -> list[Variable]:
    """Return the variables that the user asked for, whether or not a reducer applies to them."""
    outputs = {variable.name: variable for variable in spec.variables if variable.stored}
    if spec.quality and spec.quality.stored:
        outputs[spec.quality.name] = spec.quality
    return list(outputs.values())
