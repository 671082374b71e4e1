"""Band expressions, parsed against an allow-list into trees of names, numbers and operations."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from tilestream.model.errors import InputError, unknown

MAX_LENGTH, MAX_DEPTH, MAX_TERMS, MAX_PASSES = 2000, 32, 200, 12
# With the numbers of arguments that each may have.
FUNCTIONS = {
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "log2", "log10", "isnan"), (1,)),
    **dict.fromkeys(("floor", "ceil", "trunc", "round", "radians", "degrees"), (1,)),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), (1,)),
    **dict.fromkeys(("atan2", "pow", "fmod"), (2,)),
    **dict.fromkeys(("clamp", "where"), (3,)),
    **{name: tuple(range(1, 17)) for name in ("min", "max")},
    **dict.fromkeys(("mean", "std", "distance", "row_distance", "column_distance"), (1,)),
}
OF_SCENE = ("min", "max", "mean", "std", "distance", "row_distance", "column_distance")
CONSTANTS = {"pi": math.pi, "nan": math.nan}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_BINDING |= {"%": 6, "**": 8}
_NOT, _SIGN = 3, 7
_SPELLINGS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
_SPELLINGS |= {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "·": "*", "÷": "/"}  # from papers
_SPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!="}
_WORDS = ("and", "or", "not", "if", "else")
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)|(?P<name>[a-z][a-z0-9_]*)"
    r"|(?P<space>[\s\xa0\u2009\u200b\u202f]+)"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/%^<>()&|!~,\u2212\u2013\u00d7·÷≤≥≠])|(?P<other>.)",
    re.I | re.A | re.S,
)


@dataclass(frozen=True)
class Term:
    """`operation` is `name` or `number`, which have a `value`, or else an operator or function."""

    operation: str
    column: int
    arguments: tuple["Term", ...] = ()
    value: str | float = 0.0

    @property
    def of_scene(self) -> bool:
        """Whether it looks at every pixel of its argument."""
        return self.operation in OF_SCENE and len(self.arguments) == 1

    def __iter__(self) -> Iterator["Term"]:
        for argument in self.arguments:
            yield from argument
        yield self

    def __str__(self) -> str:
        if not self.arguments:
            return str(self.value)
        if self.operation in _BINDING and len(self.arguments) == 2:
            return f"({self.arguments[0]} {self.operation} {self.arguments[1]})"
        return f"{self.operation}({', '.join(map(str, self.arguments))})"


def pointing(text: str, column: int, why: object) -> InputError:
    """The error for a place in an expression; columns count from 1."""
    start = max(column - 41, 0)
    shown = "".join(c if c.isprintable() else " " for c in text[start : start + 80])
    return InputError(f"at column {column}: {why}\n  {shown}\n  {'^':>{column - start}}")


@lru_cache(maxsize=256)
def parse(text: str) -> Term:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters; split it into named parts")
    parser = _Parser(text)
    term = parser.expression(0)
    parser.expect("")
    if len(passes := [part for part in term if part.of_scene]) > MAX_PASSES:
        raise pointing(text, passes[-1].column, f"over {MAX_PASSES} functions of the whole scene")
    return term


class _Parser:
    """By precedence climbing. The last token is empty."""

    def __init__(self, text: str) -> None:
        self._text, self._terms = text, 0
        self._tokens = [(str(m.lastgroup), m[0], m.start() + 1) for m in _TOKEN.finditer(text)]
        self._tokens = [
            (kind, _SPELLINGS.get(word, word.lower()), column)
            for kind, word, column in [("end", "", len(text) + 1), *reversed(self._tokens)]
            if kind != "space"
        ]

    @property
    def _next(self) -> str:
        return self._tokens[-1][1]

    def _refuse(self, wanted: str) -> InputError:
        _, word, column = self._tokens[-1]
        why = f"expected {wanted}, not {word[:20]!r}" if word else f"expected {wanted}"
        return pointing(self._text, column, why + "; compare with ==" * (word == "="))

    def expect(self, word: str) -> int:
        if self._next != word:
            raise self._refuse(repr(word) if word else "an operator")
        return self._tokens.pop()[2]

    def _term(self, operation: str, column: int, *arguments: Term, value: str | float = 0) -> Term:
        self._terms += 1
        if self._terms > MAX_TERMS:
            raise pointing(self._text, column, f"over {MAX_TERMS} terms; split it into named parts")
        return Term(operation, column, arguments, value)

    def expression(self, depth: int) -> Term:
        term = self._binary(0, depth)
        if self._next != "if":
            return term
        column, condition = self.expect("if"), self._binary(0, depth + 1)
        self.expect("else")
        return self._term("where", column, condition, term, self.expression(depth + 1))

    def _binary(self, above: int, depth: int) -> Term:
        term, compared = self._operand(depth), False
        while (binding := _BINDING.get(operator := self._next, 0)) > above:
            column = self.expect(operator)
            if compared and operator in COMPARISONS:
                raise pointing(self._text, column, "join two comparisons with `and`")
            compared = operator in COMPARISONS
            right = self._binary(_SIGN if operator == "**" else binding, depth + 1)
            term = self._term(operator, column, term, right)
        return term

    def _operand(self, depth: int) -> Term:
        kind, word, column = self._tokens[-1]
        if depth > MAX_DEPTH:
            raise pointing(self._text, column, f"it is nested over {MAX_DEPTH} deep")
        if word in ("-", "+", "not"):
            self.expect(word)
            term = self._binary(_NOT if word == "not" else _SIGN, depth + 1)
            return term if word == "+" else self._term(word.replace("-", "negative"), column, term)
        if word == "(":
            self.expect("(")
            term = self.expression(depth + 1)
            self.expect(")")
            return term
        if kind not in ("name", "number") or word in _WORDS:
            raise self._refuse("a number, a name or '('")
        self.expect(word)
        if kind == "number" and float(word) > 3e38:
            raise pointing(self._text, column, "this number is too large for float32")
        if kind == "number" or word in CONSTANTS:
            return self._term("number", column, value=float(CONSTANTS.get(word, word)))
        if self._next == "(":
            return self._call(word, column, depth)
        return self._term("name", column, value=word)

    def _call(self, name: str, column: int, depth: int) -> Term:
        if name not in FUNCTIONS:
            raise pointing(self._text, column, unknown("function", name[:63], FUNCTIONS))
        arguments: list[Term] = []
        while not arguments or self._next == ",":
            self.expect(self._next)
            arguments.append(self.expression(depth + 1))
        self.expect(")")
        if len(arguments) not in (counts := FUNCTIONS[name]):
            wanted = f"{'up to ' * (len(counts) > 1)}{counts[-1]}"
            raise pointing(self._text, column, f"{name} takes {wanted}, not {len(arguments)}")
        return self._term(name, column, *arguments)
