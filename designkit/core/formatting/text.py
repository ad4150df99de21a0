"""Numbers, lists and formulas as plain text."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

import sympy as sp
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

_LONGEST_SORTED_BY_SYMPY = 8
_MOST_PARTS = 3000
_LONGEST_RUN = 500  # terms in one pair of brackets: Python cannot compile a sum of thousands
_LONGEST_NUMBER = 8  # digits, above and below the line together
_DECIMAL_DIGITS = 6
_POWER = re.compile(r"(?<=[\w)'])\*\*(?:(\d+)(?![\w]|\.\d)|\((-\d+)\)|(?=[\w(]))")
_PRODUCT = re.compile(r"(?<=[\w)'])\*(?=[\w(])")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def count(number: int, singular: str, plural: str = "") -> str:
    return f"{number} {singular if number == 1 else plural or singular + 's'}"


def listed(items: Iterable[str], joint: str = "and") -> str:
    """a, b and c"""
    words = list(items)
    return f"{', '.join(words[:-1])} {joint} {words[-1]}" if len(words) > 1 else "".join(words)


def named(names: Iterable[str], joint: str = "and") -> str:
    """`a`, `b` and `c`, cut short where the list is long."""
    words = [f"`{name}`" for name in names]
    return listed(words if len(words) <= 8 else [*words[:6], f"{len(words) - 6} more"], joint)


def variable(discrete: bool) -> str:
    return "z" if discrete else "s"


def digits_near_one(value: complex) -> int:
    """Six, or as many as show three digits of the distance from the unit circle."""
    gap = abs(1 - abs(value))
    return min(16, max(6, 2 - math.floor(math.log10(gap)))) if 1e-15 < gap < 1 else 6


def pole(value: complex, discrete: bool = False, pair: bool = False) -> str:
    """Six digits, and more near the unit circle, so that a stable pole does not read as 1."""
    digits = digits_near_one(value) if discrete else 6
    real, imaginary = f"{value.real + 0.0:.{digits}g}", f"{abs(value.imag):.{digits}g}"
    if _reads_as_real(value, discrete):
        return real
    return f"{real} {'±' if pair else '+' if value.imag > 0 else '-'} {imaginary}j"


def _reads_as_real(value: complex, discrete: bool) -> bool:
    """Rounding splits a double pole into a pair, with an imaginary part far below the digits that are shown."""
    return abs(value.imag) <= max(5e-7 * min(abs(value), abs(value - discrete)), 1e-15 * abs(value))


def location(value: complex, discrete: bool) -> str:
    """A real pole or a pair with its variable, such as s = -1 ± 2j."""
    return f"{variable(discrete)} = {pole(value, discrete, pair=True)}"


def poles(values: Iterable[complex], discrete: bool) -> str:
    """A set that is closed under conjugation, each pair written once."""
    words = [pole(value, discrete, pair=True) for value in values if value.imag >= 0 or _reads_as_real(value, discrete)]
    return ", ".join(words if len(words) <= 12 else [*words[:10], "…"])


def percent(fraction: float) -> str:
    return f"{100 * fraction:.3g}%" if fraction < 9.99 else f"{100 * fraction:.0f}%"


class Collecting(Printer):
    """A printer that writes sums by falling powers of the `leading` symbols, and otherwise opens them on a plus."""

    leading: Collection[sp.Symbol] | None = None

    def _as_ordered_terms(self, total: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        terms, leading = super()._as_ordered_terms(total, order), self.leading
        if leading is None:
            return list(terms)

        def degree(term: sp.Expr) -> int:
            return sum(int(n) for base, n in term.as_powers_dict().items() if base in leading and n.is_Integer)

        terms = sorted(terms, key=lambda term: -degree(term))
        first = next((term for term in terms if not term.as_coeff_Mul()[0].is_negative), terms[0])
        return (
            [first, *(term for term in terms if term is not first)]
            if len(terms) == 2 or not degree(terms[0])
            else terms
        )


class _PythonPrinter(Collecting, StrPrinter):
    """SymPy would write E and I, which are ordinary parameter names here."""

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.15g}"

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_ImaginaryUnit(self, _: sp.Expr) -> str:
        return "1j"

    def _print_Abs(self, expression: sp.Expr) -> str:
        return f"abs({self._print(expression.args[0])})"

    def _print_Dummy(self, symbol: sp.Dummy) -> str:
        return symbol.name

    def _print_Add(self, total: sp.Add, order: str | None = None) -> str:
        """SymPy's own way takes seconds over a long polynomial."""
        monomials = [_monomial(term) for term in total.args] if len(total.args) > _LONGEST_SORTED_BY_SYMPY else [None]
        if None in monomials:
            return super()._print_Add(total, order)
        written = []
        for coefficient, powers in sorted(filter(None, monomials), key=lambda each: [*each[1], (chr(0x10FFFF), 0)]):
            factors = [name if negated == -1 else f"{name}**{-negated}" for name, negated in powers]
            factors[:0] = [str(abs(coefficient))] if abs(coefficient) != 1 or not factors else []
            written.append(("- " if coefficient < 0 else "+ ") + "*".join(factors))
        runs = [written[start : start + _LONGEST_RUN] for start in range(0, len(written), _LONGEST_RUN)]
        sums = [re.sub(r"^\+ |(?<=^-) ", "", " ".join(run)) for run in runs]
        return sums[0] if len(sums) == 1 else " + ".join(f"({each})" for each in sums)


def _monomial(term: sp.Expr) -> tuple[int, list[tuple[str, int]]] | None:
    """The whole coefficient, and each symbol's name with its negated power, in which order the terms then sort."""
    coefficient, powers = 1, []
    for factor in sp.Mul.make_args(term):
        base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
        if factor.is_Integer:
            coefficient = factor.p
        elif base.is_Symbol and exponent.is_Integer and exponent.p > 0:
            powers.append((base.name, -exponent.p))
        else:
            return None
    return coefficient, sorted(powers)


def formula(expression: sp.Expr, leading: Collection[sp.Symbol] | None = None) -> str:
    """The expression in Python's syntax. See `Collecting` for `leading`."""
    printer = _PythonPrinter({"order": "none" if is_long(expression) else None})
    printer.leading = leading
    return str(printer.doprint(expression))


def in_print(sentence: str) -> str:
    """A sentence whose formulas are in Python's syntax, as a page shows it: a·b² for a*b**2.

    Between backticks, where a name is quoted as it was typed, only the powers change.
    """

    def power(match: re.Match[str]) -> str:
        whole = match[1] or match[2]
        return whole.translate(_RAISED) if whole else "^"

    parts = _POWER.sub(power, sentence).split("`")
    return "`".join(part if index % 2 else _PRODUCT.sub("·", part) for index, part in enumerate(parts))


def is_decimal(top: int, bottom: int) -> bool:
    """Whether a fraction reads better as a decimal, which then is exact in six digits."""
    if max(abs(top), bottom) >= 10**40 or 10**40 % bottom or (bottom == 1 and abs(top) < 10**_LONGEST_NUMBER):
        return False
    exact = len(str(abs(top) * 10**40 // bottom).strip("0")) <= _DECIMAL_DIGITS
    return exact and (bottom % 5 == 0 or max(abs(top), bottom) > 100)


def is_long_number(top: int, bottom: int) -> bool:
    return abs(top) * bottom >= 10**_LONGEST_NUMBER and not is_decimal(top, bottom)


def has_long_number(expression: sp.Expr) -> bool:
    return any(is_long_number(each.p, each.q) for each in expression.atoms(sp.Rational))


def with_decimals(expression: sp.Expr) -> sp.Expr:
    """For display: 0.3208 as it was typed, and not as 401/1250."""
    decimals = {each: sp.Float(each) for each in expression.atoms(sp.Rational) if is_decimal(each.p, each.q)}
    if not decimals:
        return expression
    constants = {each: each for each in expression.atoms(sp.Function, sp.Pow) if each.is_number}  # SymPy would round
    return expression.xreplace(decimals | constants)


def rounded(expression: sp.Expr) -> sp.Expr:
    """For display: long numbers cut to six digits, or to more where they are near 1."""
    long = [each for each in expression.atoms(sp.Rational) if is_long_number(each.p, each.q)]
    if not long:
        return expression
    sizes = {each: float(sp.Float(each)) for each in long}
    return with_decimals(
        expression.xreplace(
            {each: sp.Float(f"{x:.{digits_near_one(x)}g}", 17) for each, x in sizes.items() if 0 < abs(x) < math.inf}
        )
    )


def is_long(expression: sp.Expr) -> bool:
    """Whether it has more parts than anyone would read. SymPy takes seconds just to sort such a formula."""
    waiting, parts = [expression], 0
    while waiting and parts <= _MOST_PARTS:
        waiting += waiting.pop().args
        parts += 1
    return parts > _MOST_PARTS


def greek_name(letter: str) -> str:
    """`theta` for θ and `Omega` for Ω; nothing for any other character."""
    name = unicodedata.name(unicodedata.normalize("NFKC", letter)[0], "") if len(letter) == 1 else ""
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name)
    word = match[2].lower().replace("lamda", "lambda") if match else ""
    return word.capitalize() if match and match[1] == "CAPITAL" else word
