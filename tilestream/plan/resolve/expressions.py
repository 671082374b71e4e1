"""Turns an expression into steps: a generated kernel, after those that look at the whole scene.

The generated code is made only of the templates here. Names and numbers reach it as arguments, so
no user's text is compiled, and formulas that differ only in them share a program.
"""

import math
from collections.abc import Iterator
from hashlib import sha256
from typing import Any, NamedTuple

from tilestream.kernels.declarations import GeneratedKernel, Input, Kernel, Output
from tilestream.kernels.generic import distance, statistics
from tilestream.model.expression import COMPARISONS, Term

# OpenCL C for each operation, with {0}, {1} and {2} for its arguments. No-data is NaN, and an
# operation that would turn it into a number tests for it first.
_NAN_IF_EITHER = "isnan({0}) | isnan({1}) ? NAN : "
_CODE = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*"},
    **{sign: f"{_NAN_IF_EITHER}(float)({{0}} {sign} {{1}})" for sign in COMPARISONS},
    **{name: f"{name}({{0}})" for name in ("sqrt", "exp", "floor", "ceil", "trunc", "atan")},
    **{name: f"{name}({{0}})" for name in ("sin", "cos", "radians", "degrees")},
    **{name: f"{{0}} > 0.0f ? {name}({{0}}) : NAN" for name in ("log", "log2", "log10")},
    **{name: f"{name}({{0}}, {{1}})" for name in ("min", "max", "atan2")},
    "**": _NAN_IF_EITHER + "pow({0}, {1})",
    "pow": _NAN_IF_EITHER + "pow({0}, {1})",
    "/": "{1} != 0.0f ? {0} / {1} : NAN",
    "%": "{0} - {1} * floor({0} / {1})",
    "fmod": "{0} - {1} * trunc({0} / {1})",
    "and": _NAN_IF_EITHER + "(float)(({0} != 0.0f) & ({1} != 0.0f))",
    "or": _NAN_IF_EITHER + "(float)(({0} != 0.0f) | ({1} != 0.0f))",
    "not": "isnan({0}) ? NAN : (float)({0} == 0.0f)",
    "where": "isnan({0}) ? NAN : {0} != 0.0f ? {1} : {2}",
    "clamp": "clamp({0}, {1}, {2})",
    "isnan": "isnan({0}) ? 1.0f : 0.0f",
    "negative": "-{0}",
    "abs": "fabs({0})",
    "round": "rint({0})",
    "tan": "sin({0}) / cos({0})",
    "asin": "atan2({0}, sqrt((1.0f - {0}) * (1.0f + {0})))",
    "acos": "atan2(sqrt((1.0f - {0}) * (1.0f + {0})), {0})",
}
# Cheaper code than pow, by exponent.
_POWERS: dict[object, str] = {0.5: "sqrt({0})", 2: "{0} * {0}", 3: "{0} * {0} * {0}"}


class ExpressionStep(NamedTuple):
    """One step of an expression, with `takes` and `gives` as in a recipe's step."""

    kernel: Kernel
    takes: dict[str, Any]
    gives: dict[str, str]


def expression_steps(name: str, term: Term, output: Output) -> Iterator[ExpressionStep]:
    """Yield the steps that compute a parsed expression, of which the last gives `name`.

    The others' values are named for what they are, such as `max(red)`, so that two expressions
    share them.
    """
    function = _FunctionWriter()
    result = function.write(term)
    for scene_term in function.scene_terms:
        if scene_term.operation in ("min", "max", "mean", "std"):
            yield from _statistic_steps(scene_term)
        else:
            yield from _distance_steps(scene_term)
    yield ExpressionStep(function.kernel(result, output), function.takes, {output.name: name})


class _FunctionWriter:
    """Writes a term as a C function, with one line for each operation.

    `takes` has the name or the number behind each of its arguments `v0`, `v1` and so on.
    `scene_terms` has the functions of the whole scene among them, which other steps must compute.
    """

    def __init__(self) -> None:
        self.takes: dict[str, Any] = {}
        self.scene_terms: list[Term] = []
        self._lines: list[str] = []

    def write(self, term: Term) -> str:
        """Add the lines that compute a term, and return the C variable that holds it."""
        if term.is_scene_function:
            self.scene_terms.append(term)
        if term.is_scene_function or not term.arguments:
            return self._argument(term)

        template = _CODE[term.operation]
        arguments = term.arguments
        if term.operation in ("**", "pow"):
            base, exponent = arguments
            if not exponent.arguments and exponent.value in _POWERS:
                template = _POWERS[exponent.value]
                arguments = (base,)
        operands = [self.write(argument) for argument in arguments]
        # C's min and max take two operands, so more are combined in pairs.
        while term.operation in ("min", "max") and len(operands) > 2:
            first_two = self._add_line(template, operands[:2])
            operands = [first_two, *operands[2:]]
        return self._add_line(template, operands)

    def _argument(self, term: Term) -> str:
        """Return the argument that brings in a term.

        A name is passed once. Each number has an argument of its own, so that the code does not
        depend on which numbers are equal.
        """
        new_argument = f"v{len(self.takes)}"
        if term.operation == "number":
            self.takes[new_argument] = term.value
            return new_argument
        for argument, taken in self.takes.items():
            if taken == str(term):
                return argument
        self.takes[new_argument] = str(term)
        return new_argument

    def _add_line(self, template: str, operands: list[str]) -> str:
        variable = f"t{len(self._lines)}"
        self._lines.append(f"    const float {variable} = {template.format(*operands)};\n")
        return variable

    def kernel(self, result: str, output: Output) -> GeneratedKernel:
        """Return the kernel that returns the variable `result`. It is named after its code."""
        declarations = ", ".join(f"float {argument}" for argument in self.takes)
        code = f"({declarations}) {{\n{''.join(self._lines)}    return {result};\n}}"
        name = f"formula_{sha256(code.encode()).hexdigest()[:12]}"
        return GeneratedKernel(
            name=name,
            version=1,
            source=statistics.SOURCE.with_name(name),
            code=f"float {name}{code}",
            inputs=[Input(argument) for argument in self.takes],
            outputs=[output],
        )


def _statistic_steps(term: Term) -> Iterator[ExpressionStep]:
    """Yield the steps for `min`, `max`, `mean` or `std` over the scene."""
    (argument,) = term.arguments
    if argument.operation == "name":
        value = str(argument)
    else:
        value = f"[{argument}]"
        yield from expression_steps(value, argument, Output("value", units=None))

    if term.operation in ("min", "max"):
        gives = {"minimum": f"min({argument})", "maximum": f"max({argument})"}
        yield ExpressionStep(statistics.extrema, {"value": value}, gives)
    else:
        gives = {"mean": f"mean({argument})", "std": f"std({argument})"}
        yield ExpressionStep(statistics.moments, {"value": value}, gives)


def _distance_steps(term: Term) -> Iterator[ExpressionStep]:
    """Yield the steps for `distance`, `row_distance` or `column_distance`.

    The search goes along the columns first, for each pixel's gap in rows to the nearest marked
    one, and then along the rows. The two that keep to one axis leave out the other half.
    """
    (argument,) = term.arguments

    # A marked pixel has a gap of 0, and the others have none yet.
    marks = f"marks({argument})"
    zero = Term("number", term.column, value=0)
    nan = Term("number", term.column, value=math.nan)
    zero_where_marked = Term("where", term.column, (argument, zero, nan))
    yield from expression_steps(marks, zero_where_marked, Output("value", range=(0, 1), step=1))

    gap = marks
    if term.operation != "row_distance":
        nearby = f"nearby({argument})"
        gap = f"gap({argument})"
        yield ExpressionStep(distance.short_column_gap, {"marks": marks}, {"gap": nearby})
        yield ExpressionStep(distance.column_gap, {"nearby": nearby}, {"gap": gap})

    if term.operation == "column_distance":
        rows = Term("name", term.column, value=gap)
        row_height = Term("name", term.column, value="pixel_height")
        metres = Term("*", term.column, (rows, row_height))
        yield from expression_steps(str(term), metres, Output("value", units=None))
    else:
        least = f"least({gap})"
        yield ExpressionStep(distance.least_in_row, {"gap": gap}, {"least": least})
        takes = {"gap": gap, "least": least}
        yield ExpressionStep(distance.nearest_distance, takes, {"distance": str(term)})
