"""Checks the names of settings, outputs and flags against a bound recipe."""

from collections.abc import Collection, Iterable, Sequence

from tilestream.model.errors import InputError, unknown
from tilestream.model.quality import QA_FLAGS
from tilestream.model.setting import unwrap
from tilestream.plan.resolve.output_grid import GRID_SETTINGS
from tilestream.plan.resolve.steps import ORIGINAL, BoundRecipe, StepInstance

COMMON_SETTINGS = ("mask", "flag_scheme", *GRID_SETTINGS)  # those that any recipe takes
_COORDINATES = {"x", "y", "lon", "lat", "time", "spatial_ref"}


def check_band_groups(bound: BoundRecipe) -> None:
    """Refuse a scene that has fewer bands in a group than the recipe needs."""
    for name, group in bound.recipe.bands.items():
        if len(set(bound.groups[name])) < group.at_least:
            roles = bound.require(f"{{{name}}}")
            raise InputError(
                f"{bound.recipe.name} needs at least {group.at_least} {name} bands "
                f"{group.wording}, but has only {', '.join(roles)} of {bound.scene.id}; "
                "use another recipe, or map more bands with --band"
            )


def check_not_reserved(bound: BoundRecipe, outputs: Iterable[str]) -> None:
    """Refuse an output or an expression whose name means something else in every product."""
    reserved = _COORDINATES.intersection(outputs)
    reserved |= {*COMMON_SETTINGS, "quality"}.intersection(bound.recipe.expressions)
    if reserved:
        raise InputError(f"the name {min(reserved)} is taken in every product; choose another")


def settable_names(bound: BoundRecipe, resolved: Iterable[str]) -> set[str]:
    """Return the names on which a setting could have an effect, under any choices.

    `resolved` has those that have a value already.
    """
    recipe = bound.recipe
    names = {*COMMON_SETTINGS, *QA_FLAGS, *recipe.flags, *recipe.scenes, *resolved}
    names |= {*bound.choices, *bound.groups, *bound.producers}
    for instance in bound.instances:
        kernel = instance.kernel
        if kernel.coefficients:
            names.add(f"{kernel.name}_coefficients")
        for spec in (*kernel.inputs, *kernel.parameters):
            taken = instance.step.takes.get(spec.name, spec.name)
            if isinstance(taken, str):
                names.update(bound.expand(taken, instance.role))
    return names | {name.removeprefix(ORIGINAL) for name in names}


def check_settings(bound: BoundRecipe, settable: Collection[str]) -> None:
    """Refuse a setting that is neither `settable` nor an input that the recipe declares."""
    known = {*settable, *bound.inputs}
    unknown_names = bound.settings.keys() - known
    if unknown_names:
        raise unknown("setting", min(unknown_names), known)


def unused_input_warnings(bound: BoundRecipe, settable: Collection[str]) -> list[str]:
    """Return a warning for each input with a default that nothing in the recipe takes.

    An input without a default may be there only to be asked for as an output.
    """
    recipe = bound.recipe
    defaults = [str(spec.default) for spec in recipe.inputs.values()]
    used = {*settable, *recipe.outputs, *defaults}
    return [
        f"{recipe.name} declares {name}, which no step takes"
        for name, spec in recipe.inputs.items()
        if spec.default is not None and "{" not in name and name not in used
    ]


def idle_setting_warnings(
    bound: BoundRecipe, used_settings: Iterable[str], called: Iterable[StepInstance]
) -> list[str]:
    """Return a warning for each setting that neither the graph nor a `called` step has used."""
    used = {*COMMON_SETTINGS, *bound.choices, *bound.groups, *used_settings}
    used |= {f"{instance.kernel.name}_coefficients" for instance in called}
    return [
        f"{bound.user_name(name)} has no effect on these outputs with the methods in use"
        for name in bound.settings
        if name not in used
    ]


def flags_to_mask(bound: BoundRecipe, flags: Sequence[str]) -> list[str]:
    """Return those of a product's flags that make a pixel no-data, refusing an unknown one.

    They are `fill`, and those in the setting `mask` or else in the recipe's.
    """
    mask = unwrap(bound.settings["mask"]) if "mask" in bound.settings else bound.recipe.mask
    listed = mask if isinstance(mask, list | tuple) else str(mask).replace(",", " ").split()
    names = {str(name).lower() for name in listed} - {"none"}
    unknown_names = names.difference(flags)
    if unknown_names:
        raise unknown("flag to mask", min(unknown_names), flags)
    return [flag for flag in flags if flag in names or flag == "fill"]
