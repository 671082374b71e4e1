"""The errors for an output or a value that nothing gives, each with what the user can do."""

from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError, NotInSceneError, listed, unknown
from tilestream.model.expression import error_at_column, parse
from tilestream.model.quality import QA_FLAGS
from tilestream.model.scene import OPTICAL
from tilestream.plan.resolve.inputs import DAY, FACTS
from tilestream.plan.resolve.steps import BoundRecipe

LONGEST_NAME = 63


def unknown_output(name: str, bound: BoundRecipe, registry: Registry) -> InputError:
    """Return the error for an output that neither the recipe, the scene nor a plugin gives.

    If a step would give it for a band of a group that is empty, that error is raised instead.
    """
    known = bound.names
    known |= {output.name for kernel in registry.plugins.values() for output in kernel.outputs}
    for step in bound.recipe.steps:
        prefixes = tuple(template.partition("{")[0] for template in step.gives.values())
        if step.each and name.startswith(prefixes):
            bound.require(f"{{{step.each}}}")
    return InputError("; ".join([str(unknown("output", name, known)), *registry.problems]))


def missing_value(name: str, output: str, formula: str | None, bound: BoundRecipe) -> InputError:
    """Return the error for a value that `output` needs, and that has no source and no default.

    `formula` is the text of the expression that takes the value, if one does.
    """
    scene = bound.scene
    user_name = bound.user_name(name)
    need = f"{user_name} is needed" if output == user_name else f"{output} needs {user_name}"
    if name in OPTICAL:
        return NotInSceneError(
            f"{need}, but {scene.id} has no {name} band (it has "
            f"{listed(scene.bands)}); map one with --band {name}=..."
        )
    if name in FACTS:
        lacking = "a date" if name == DAY else "a regular grid with a CRS"
        return InputError(f"{need}, which takes a scene with {lacking}")

    if formula and name not in bound.names:  # most likely misspelt
        for term in parse(formula):
            if term.value == name:
                known = {*bound.names, *bound.settings, *QA_FLAGS, *scene.constants}
                error = error_at_column(
                    formula, term.column, unknown("name", name[:LONGEST_NAME], known)
                )
                return InputError(f"the expression {output} {error}")

    message = f"{need}, which the scene does not have; give it with --set {user_name}=..."
    hint = _hint(name, bound)
    return InputError(f"{message} ({hint})" if hint else message)


def _hint(name: str, bound: BoundRecipe) -> str:
    """Return what the recipe says a value is, or else the choices under which a step gives it."""
    if name in bound.inputs and bound.inputs[name].description:
        return bound.inputs[name].description
    producer = bound.any_producer(name)
    if not producer:
        return ""
    step = producer.instance.step
    return ", or ".join(f"--set {choice}={step.options(choice)[0]}" for choice in step.when)
