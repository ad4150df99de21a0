"""Mathematics as LaTeX, the one form in which the working reaches every report format."""

import re
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.printing.latex import LatexPrinter

from designkit.core.formatting.text import Collecting, digits_near_one, greek_name, has_long_number, is_long, rounded

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|chi|psi"
    "|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
_DOTS = ("dot", "ddot")
_LONGEST_STACKED_NUMERATOR = 200
_TOO_LONG = r"\text{(too long to show)}"
_MOST_OPERANDS_IN_A_FORMULA = 45
_MOST_OPERANDS_IN_A_STEP = 200
_NO_OPERAND = re.compile(r"\\(begin|end)\{\w+\}|_\{(?:[^{}]|\{[^{}]*\})*\}|\^\{-?\d+\}|\\cdot 10")
_OPERAND = re.compile(rf"\\mathrm\{{\w+\}}|\\(?:{_GREEK.pattern})|\\[a-zA-Z]+()|[\d.]+|[^\W_]")


class Variable(sp.Dummy):
    """A signal, or s or z. It is no parameter of the same name, and SymPy writes it after them in a product."""


def latex(item: Any, leading: Collection[sp.Symbol] | None = None) -> str:
    """An expression, a float, or a two-dimensional array of them or of LaTeX. See `Collecting` for `leading`."""
    if isinstance(item, str):
        return item
    if isinstance(item, np.ndarray):
        rows = r" \\ ".join(" & ".join(latex(entry) for entry in row) for row in item)
        return rf"\begin{{bmatrix}}{rows}\end{{bmatrix}}"
    if isinstance(item, int | float):
        return _number(item)
    if isinstance(item, sp.Expr) and is_long(item):
        return _TOO_LONG
    if isinstance(item, sp.Expr) and not _is_as_typed(item) and has_long_number(item):
        item = rounded(item)
    printer = _Printer({"imaginary_unit": "j"})
    printer.leading = leading
    return str(printer.doprint(item))


def _is_as_typed(number: sp.Expr) -> bool:
    """Whether it is a decimal of at most fifteen digits."""
    return bool(number.is_Rational and 10**15 % number.q == 0 and abs(number.p) < 10**15)


def decimal(value: float) -> sp.Expr:
    """A float for display within an expression, in which whole numbers should cancel and vanish as such."""
    return sp.Integer(int(value)) if float(value).is_integer() and abs(value) < 1e9 else sp.Float(value)


def in_full(array: NDArray[Any]) -> NDArray[Any]:
    """LaTeX for each float with the digits that give it back exactly, for equations that are meant to be copied."""
    written = [
        _number(value, len(Decimal(repr(value)).normalize().as_tuple().digits)) for value in array.ravel().tolist()
    ]
    return np.array(written, dtype=object).reshape(array.shape)


def column(entries: Iterable[Any]) -> str:
    return latex(np.array([[entry] for entry in entries], dtype=object))


def name(text: str, accent: str = "") -> str:
    """`C_f`, `x1`, `θ` and `x_dot` with their subscripts, letters and dots. Only letters and digits get through."""
    if shifted := re.fullmatch(r"(.+)\[k\+(\d\d?)\]", text):
        return f"{{{name(shifted[1], accent)}}}^{{{'+' * int(shifted[2])}}}"
    stem = text.rstrip("_'")
    primes = text[len(stem) :]
    parts = re.findall(r"[^\W_]+", stem) or ["?"]
    if len(parts) > 1 and re.fullmatch("d+ot", parts[-1]):
        primes += "'" * parts.pop().count("d")
    dots = len(primes) if primes in ("'", "''") else 0
    primes = primes[dots:]
    if match := re.fullmatch(r"(\D+)(\d+)", parts[0]):
        parts[:1] = match.groups()
    head, *rest = (_word(part) for part in parts)
    for mark in filter(None, (_DOTS[dots - 1] if dots else "", accent)):
        head = rf"\{mark}{{{head}}}"
    body = f"{head}_{{{','.join(rest)}}}" if rest else head
    return f"{{{body}}}" + "'" * len(primes) if primes else body


def signal(text: str, letter: str, accent: str = "") -> str:
    """A signal by its name. A word cannot carry an accent, so it becomes the subscript of the signal's letter."""
    word, dots = re.sub("_d?dot$", "", text), "".join(re.findall("_d?dot$", text))
    if name(word).startswith(r"\mathrm"):
        return f"{name(letter + dots, accent)}_{{{name(word)}}}"
    return name(text, accent)


def polynomial(coefficients: Sequence[Any], variable: str) -> str:
    """Coefficients from the highest power down, written in that order."""
    terms = []
    for power, coefficient in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        terms.append((coefficient, "" if power == 0 else variable if power == 1 else f"{variable}^{{{power}}}"))
    return combination(terms)


def combination(terms: Iterable[tuple[Any, str]]) -> str:
    """The sum of each coefficient times its LaTeX, in the order given."""
    pieces = []
    for coefficient, factor in terms:
        written = latex(coefficient)
        if written == "0":
            continue
        if factor and getattr(coefficient, "is_Add", False):
            written = rf"\left({written}\right)"
        sign, size = ("-", written[1:].strip()) if written.startswith("-") else ("+", written)
        pieces += [sign, factor if factor and size == "1" else rf"{size}\,{factor}" if factor else size]
    return " ".join(pieces).removeprefix("+ ") or "0"


def height(equation: str) -> int:
    """The most rows that any of its matrices has."""
    return max(len(matrix.split(r"\\")) for matrix in equation.split(r"\begin"))


def operands(formula: str) -> int:
    """How many names and numbers a reader has to follow in this LaTeX. Zeros, indices and whole powers do not count."""
    found = _OPERAND.finditer(_NO_OPERAND.sub(" ", formula))
    return sum(match[1] is None and match[0] != "0" for match in found)


def is_checkable(equations: Sequence[str]) -> bool:
    """Whether each side and matrix entry of these equations, and all of them together, can be checked by hand."""
    sizes = [operands(part) for line in equations for part in re.split(r" = |&|\\\\", line)]
    short = max(sizes, default=0) <= _MOST_OPERANDS_IN_A_FORMULA and sum(sizes) <= _MOST_OPERANDS_IN_A_STEP
    return short and not any(_TOO_LONG in line for line in equations)


def is_too_large(equation: str) -> bool:
    """For a page that cannot fold it away."""
    return len(equation) > 20_000 or height(equation) > 30


def left_out(equation: str) -> str:
    """What stands in for an equation that is too large to show."""
    left = equation.partition(" = ")[0]
    return (f"{left} = " if len(left) < 80 and left != equation else "") + r"\text{(too large to show)}"


def _word(word: str) -> str:
    if _GREEK.fullmatch(spelled := greek_name(word) or word):
        return rf"{{\{spelled}}}"
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def _number(value: float, digits: int = 6) -> str:
    """A number near 1, such as an entry of exp(AT), gets the digits that tell it from 1."""
    if float(value).is_integer() and abs(value) < 1e9:
        return str(int(value))
    mantissa, _, exponent = f"{value:.{max(digits, digits_near_one(value))}g}".partition("e")
    return rf"{mantissa} \cdot 10^{{{int(exponent)}}}" if exponent else mantissa


class _Printer(Collecting, LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return name(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Float(self, number: sp.Float) -> str:
        return _number(float(number))

    def _print_Rational(self, number: sp.Rational) -> str:
        """A short decimal is shown as it was typed."""
        if number.q != 1 and _is_as_typed(number):
            return f"{Decimal(number.p) / Decimal(number.q):f}"
        return super()._print_Rational(number)

    def _print_Mul(self, product: sp.Mul) -> str:
        """A long numerator is written beside its denominator, where a line may break inside it."""
        numerator, denominator = sp.fraction(product)
        if denominator != 1 and len(top := self._print(numerator)) > _LONGEST_STACKED_NUMERATOR:
            return rf"\frac{{1}}{{{self._print(denominator)}}} \left({top}\right)"
        return super()._print_Mul(product)
