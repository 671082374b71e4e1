"""Parses band expressions, such as `(nir - red) / (nir + red)`, into trees of terms.

Only the operators and functions that are listed here are accepted, and nothing is evaluated.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from tilestream.model.errors import InputError, unknown

# The limits of one expression.
MAX_LENGTH = 2000  # characters
MAX_DEPTH = 32
MAX_TERMS = 200
MAX_SCENE_FUNCTIONS = 12  # each may need a pass of its own
MAX_NUMBER = 3e38  # about the end of float32

# Each function, with the numbers of arguments that it may have.
FUNCTIONS = {
    **dict.fromkeys(("abs", "sqrt", "exp", "log", "log2", "log10", "isnan"), (1,)),
    **dict.fromkeys(("floor", "ceil", "trunc", "round", "radians", "degrees"), (1,)),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), (1,)),
    **dict.fromkeys(("atan2", "pow", "fmod"), (2,)),
    **dict.fromkeys(("clamp", "where"), (3,)),
    **dict.fromkeys(("min", "max"), tuple(range(1, 17))),
    **dict.fromkeys(("mean", "std", "distance", "row_distance", "column_distance"), (1,)),
}
# With one argument, these look at the whole scene: `max(red)` does, but `max(red, nir)` does not.
SCENE_FUNCTIONS = ("min", "max", "mean", "std", "distance", "row_distance", "column_distance")
CONSTANTS = {"pi": math.pi, "nan": math.nan}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_KEYWORDS = ("and", "or", "not", "if", "else")

# An operator with a higher number binds more tightly. The order is Python's.
_BINARY_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
    "**": 8,
}
_NOT_PRECEDENCE = 3
_SIGN_PRECEDENCE = 7

# Other ways to write an operator.
_SPELLINGS = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
    # These come with formulas that are pasted from papers.
    "\u2212": "-",  # the minus sign
    "\u2013": "-",  # the en dash
    "\u00d7": "*",  # the multiplication sign
    "·": "*",
    "÷": "/",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
}
_TOKEN = re.compile(
    r"""
      (?P<number> (?:\d+\.?\d* | \.\d+) (?:e[-+]?\d+)? )
    | (?P<name>   [a-z][a-z0-9_]* )
    | (?P<space>  [\s\xa0\u2009\u200b\u202f]+ )
    | (?P<symbol> \*\* | [<>=!]= | && | \|\| | [-+*/%^<>()&|!~,\u2212\u2013\u00d7·÷≤≥≠] )
    | (?P<other>  . )
    """,
    re.IGNORECASE | re.ASCII | re.DOTALL | re.VERBOSE,
)
_END = ""  # the text of the token that follows the last


@dataclass(frozen=True)
class Term:
    """A node of an expression's tree. Iterating gives all the terms in it, innermost first.

    `operation` is "name" or "number" for a leaf, which has a `value`. Otherwise it is the operator
    or the function that is applied to the `arguments`. A leading minus is "negative", and
    `a if condition else b` is "where".
    """

    operation: str
    column: int  # where it is in the text, counted from 1
    arguments: tuple["Term", ...] = ()
    value: str | float = 0.0

    @property
    def is_scene_function(self) -> bool:
        """Whether it is a function that looks at its argument in every pixel of the scene."""
        return self.operation in SCENE_FUNCTIONS and len(self.arguments) == 1

    def __iter__(self) -> Iterator["Term"]:
        for argument in self.arguments:
            yield from argument
        yield self

    def __str__(self) -> str:
        if not self.arguments:
            return str(self.value)
        if self.operation in _BINARY_PRECEDENCE and len(self.arguments) == 2:
            left, right = self.arguments
            return f"({left} {self.operation} {right})"
        return f"{self.operation}({', '.join(map(str, self.arguments))})"


def error_at_column(text: str, column: int, why: object) -> InputError:
    """Return an error that quotes an expression, with a caret under a column (counted from 1)."""
    start = max(column - 41, 0)  # 80 characters are quoted, of which up to 40 are before the caret
    excerpt = "".join(char if char.isprintable() else " " for char in text[start : start + 80])
    caret = "^".rjust(column - start)
    return InputError(f"at column {column}: {why}\n  {excerpt}\n  {caret}")


@lru_cache(maxsize=256)
def parse(text: str) -> Term:
    """Parse an expression into its tree, or raise an InputError that points at the fault."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters; split it into named parts")
    parser = _Parser(text)
    tree = parser.expression(depth=0)
    parser.expect(_END)

    scene_functions = [term for term in tree if term.is_scene_function]
    if len(scene_functions) > MAX_SCENE_FUNCTIONS:
        reason = f"over {MAX_SCENE_FUNCTIONS} functions of the whole scene"
        raise error_at_column(text, scene_functions[-1].column, reason)
    return tree


class _Token(NamedTuple):
    """A number, a name or a symbol in an expression."""

    kind: str  # the name of a group of _TOKEN, or "end"
    text: str  # in lower case, and in its usual spelling
    column: int


def _tokenise(text: str) -> list[_Token]:
    """Split an expression into tokens. Spaces are left out, and a token for the end is added."""
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        if kind != "space":
            spelling = _SPELLINGS.get(match[0], match[0].lower())
            tokens.append(_Token(kind, spelling, match.start() + 1))
    tokens.append(_Token("end", _END, len(text) + 1))
    return tokens


class _Parser:
    """A parser of one expression, which works by precedence climbing.

    Each method takes the tokens of one construct and returns its term. `depth` is the number of
    constructs around it.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = _tokenise(text)
        self._position = 0
        self._term_count = 0

    def expect(self, text: str) -> int:
        """Take the next token, which must have this text, and return its column."""
        token = self._next
        if token.text != text:
            raise self._unexpected("an operator" if text == _END else repr(text))
        self._position += 1
        return token.column

    def expression(self, depth: int) -> Term:
        """Parse a whole expression, which may have the form `a if condition else b`."""
        term = self._binary(0, depth)
        if self._next.text != "if":
            return term
        column = self.expect("if")
        condition = self._binary(0, depth + 1)
        self.expect("else")
        otherwise = self.expression(depth + 1)
        return self._term("where", column, [condition, term, otherwise])

    def _binary(self, outer_precedence: int, depth: int) -> Term:
        """Parse operands joined by operators that bind more tightly than `outer_precedence`."""
        term = self._operand(depth)
        follows_comparison = False
        while True:
            operator = self._next.text
            precedence = _BINARY_PRECEDENCE.get(operator, 0)
            if precedence <= outer_precedence:
                return term

            column = self.expect(operator)
            if follows_comparison and operator in COMPARISONS:
                raise error_at_column(self._text, column, "join two comparisons with `and`")
            follows_comparison = operator in COMPARISONS
            if operator == "**":
                precedence = _SIGN_PRECEDENCE  # so that a ** b ** c groups from the right
            right = self._binary(precedence, depth + 1)
            term = self._term(operator, column, [term, right])

    def _operand(self, depth: int) -> Term:
        """Parse a number, a name, a call, a part in brackets, or what follows a sign or `not`."""
        kind, text, column = self._next
        if depth > MAX_DEPTH:
            raise error_at_column(self._text, column, f"it is nested over {MAX_DEPTH} deep")
        if text in ("-", "+", "not"):
            return self._unary(text, depth)
        if text == "(":
            self.expect("(")
            term = self.expression(depth + 1)
            self.expect(")")
            return term
        if kind not in ("name", "number") or text in _KEYWORDS:
            raise self._unexpected("a number, a name or '('")

        self.expect(text)
        if kind == "number":
            if float(text) > MAX_NUMBER:
                raise error_at_column(self._text, column, "this number is too large for float32")
            return self._term("number", column, value=float(text))
        if text in CONSTANTS:
            return self._term("number", column, value=CONSTANTS[text])
        if self._next.text == "(":
            return self._call(text, column, depth)
        return self._term("name", column, value=text)

    def _unary(self, operator: str, depth: int) -> Term:
        """Parse a sign or `not`, with its operand."""
        column = self.expect(operator)
        precedence = _NOT_PRECEDENCE if operator == "not" else _SIGN_PRECEDENCE
        operand = self._binary(precedence, depth + 1)
        if operator == "+":
            return operand
        operation = "negative" if operator == "-" else "not"
        return self._term(operation, column, [operand])

    def _call(self, name: str, column: int, depth: int) -> Term:
        """Parse the arguments of a function whose name, at `column`, has just been taken."""
        if name not in FUNCTIONS:
            raise error_at_column(self._text, column, unknown("function", name[:63], FUNCTIONS))
        self.expect("(")
        arguments = [self.expression(depth + 1)]
        while self._next.text == ",":
            self.expect(",")
            arguments.append(self.expression(depth + 1))
        self.expect(")")

        counts = FUNCTIONS[name]
        if len(arguments) not in counts:
            allowed = f"up to {counts[-1]}" if len(counts) > 1 else str(counts[0])
            raise error_at_column(
                self._text, column, f"{name} takes {allowed}, not {len(arguments)}"
            )
        return self._term(name, column, arguments)

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _term(
        self, operation: str, column: int, arguments: Sequence[Term] = (), value: str | float = 0
    ) -> Term:
        """Make a term, and refuse it if the expression has too many."""
        self._term_count += 1
        if self._term_count > MAX_TERMS:
            raise error_at_column(
                self._text, column, f"over {MAX_TERMS} terms; split it into named parts"
            )
        return Term(operation, column, tuple(arguments), value)

    def _unexpected(self, expected: str) -> InputError:
        """Return the error for a next token that is not what the grammar needs."""
        token = self._next
        reason = f"expected {expected}"
        if token.text != _END:
            reason += f", not {token.text[:20]!r}"
        if token.text == "=":
            reason += "; compare with =="
        return error_at_column(self._text, token.column, reason)
