"""Turns a band expression into steps: a generated kernel, after those that look at the scene.

Its code is made of the templates here. Names and numbers reach it only as arguments.
"""

from collections.abc import Iterator
from hashlib import sha256
from typing import Any

from tilestream.kernels.declarations import Generated, Input, Kernel, Output
from tilestream.kernels.generic import distance, statistics
from tilestream.model.expression import COMPARISONS, Term

Part = tuple[Kernel, dict[str, Any], dict[str, str]]  # with what it takes and gives

_NEITHER = "isnan({0}) | isnan({1}) ? NAN : "
_CODE = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*"},
    **{sign: f"{_NEITHER}(float)({{0}} {sign} {{1}})" for sign in COMPARISONS},
    **{name: f"{name}({{0}})" for name in ("sqrt", "exp", "floor", "ceil", "trunc", "atan")},
    **{name: f"{name}({{0}})" for name in ("sin", "cos", "radians", "degrees")},
    **{name: f"{{0}} > 0.0f ? {name}({{0}}) : NAN" for name in ("log", "log2", "log10")},
    **{name: f"{name}({{0}}, {{1}})" for name in ("min", "max", "atan2")},
    **dict.fromkeys(("**", "pow"), _NEITHER + "pow({0}, {1})"),
    "/": "{1} != 0.0f ? {0} / {1} : NAN",
    "%": "{0} - {1} * floor({0} / {1})",
    "fmod": "{0} - {1} * trunc({0} / {1})",
    "and": _NEITHER + "(float)(({0} != 0.0f) & ({1} != 0.0f))",
    "or": _NEITHER + "(float)(({0} != 0.0f) | ({1} != 0.0f))",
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
_POWERS: dict[object, str] = {0.5: "sqrt({0})", 2: "{0} * {0}", 3: "{0} * {0} * {0}"}


def parts(name: str, term: Term, output: Output) -> Iterator[Part]:
    """The last gives `name`. The others' values are called by what they are, such as `max(red)`."""
    takes: dict[str, Any] = {}
    lines: list[str] = []
    looks: list[Term] = []

    def emit(term: Term) -> str:
        if term.of_scene or not term.arguments:
            looks.extend([term] * term.of_scene)
            taken = term.value if term.operation == "number" else str(term)
            known = (
                own for own, other in takes.items() if isinstance(taken, str) and other == taken
            )
            takes[own := next(known, f"v{len(takes)}")] = taken
            return own
        code, arguments = _CODE[term.operation], term.arguments
        if (
            term.operation in ("**", "pow")
            and arguments[1].value in _POWERS
            and not arguments[1].arguments
        ):
            code, arguments = _POWERS[arguments[1].value], arguments[:1]
        given = list(map(emit, arguments))
        while term.operation in ("min", "max") and len(given) > 2:
            given[:2] = [line(code, given[:2])]
        return line(code, given)

    def line(code: str, given: list[str]) -> str:
        lines.append(f"    const float t{len(lines)} = {code.format(*given)};\n")
        return f"t{len(lines) - 1}"

    result = emit(term)
    for look in looks:
        yield from _of_scene(look)
    declared = ", ".join(f"float {own}" for own in takes)
    code = f"({declared}) {{\n{''.join(lines)}    return {result};\n}}"
    called = f"formula_{sha256(code.encode()).hexdigest()[:12]}"
    kernel = Generated(
        name=called,
        version=1,
        source=statistics.SOURCE.with_name(called),
        code=f"float {called}{code}",
        inputs=list(map(Input, takes)),
        outputs=[output],
    )
    yield kernel, takes, {output.name: name}


def _of_scene(term: Term) -> Iterator[Part]:
    (argument,), what, plain = term.arguments, term.operation, Output("value", units=None)
    if what in ("min", "max", "mean", "std"):
        if argument.operation != "name":
            yield from parts(f"[{argument}]", argument, plain)
        takes = {"value": str(argument) if argument.operation == "name" else f"[{argument}]"}
        if what in ("min", "max"):
            yield (
                statistics.extrema,
                takes,
                {"minimum": f"min({argument})", "maximum": f"max({argument})"},
            )
        else:
            yield (
                statistics.moments,
                takes,
                {"mean": f"mean({argument})", "std": f"std({argument})"},
            )
        return

    def number(value: float) -> Term:
        return Term("number", term.column, value=value)

    gap = f"marks({argument})"
    marks = Term("where", term.column, (argument, number(0), number(float("nan"))))
    yield from parts(gap, marks, Output("value", range=(0, 1), step=1))
    if what != "row_distance":
        near, far = f"nearby({argument})", f"gap({argument})"
        yield distance.short_column_gap, {"marks": gap}, {"gap": near}
        yield distance.column_gap, {"nearby": near}, {"gap": (gap := far)}
    if what == "column_distance":
        names = (Term("name", term.column, value=name) for name in (gap, "pixel_height"))
        yield from parts(str(term), Term("*", term.column, tuple(names)), plain)
        return
    yield distance.least_in_row, {"gap": gap}, {"least": f"least({gap})"}
    yield distance.nearest_distance, {"gap": gap, "least": f"least({gap})"}, {"distance": str(term)}
