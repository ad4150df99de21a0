"""A list of poles, as people write or paste it, read into real poles and conjugate pairs."""

import re
from typing import Any

import sympy as sp

from designkit.core import exact
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.design.pole_patterns import Roots
from designkit.io.parsing import parser
from designkit.io.parsing.reader import Reader
from designkit.io.parsing.typography import NUMERAL, from_display, without_assignment

SPACING_HINT = " In brackets `-5 +5i` is two entries, as in MATLAB: write `-5+5i`, or leave the brackets out."
_ROUNDING = 1e-12
_UNIT_FIRST = re.compile(rf"(?<![\w.])[ij]({NUMERAL})(?![\w.])")
_BOTH_SIGNS = re.compile(r"±|\+/[-−]")


def read_poles(value: Any, reader: Reader, verb: str = "place") -> list[Roots]:
    poles = []
    for number, entry in enumerate(_entries(value, reader), start=1):
        try:
            poles += [_in_parts(reader.expression(each)) for each in _variants(entry, reader)]
        except InputError as error:
            raise InputError(f"pole {number}: {error.cause}") from None
    parser.check_size(len(poles))
    return _pair_up(poles, reader, verb)


def _variants(entry: Any, reader: Reader) -> list[Any]:
    """Text with `j50` turned to `50j` unless it names a parameter, and once for each sign of any ±."""
    if not isinstance(entry, str):
        return [entry]
    entry = _UNIT_FIRST.sub(lambda found: found[0] if found[0] in reader.parameters else f"{found[1]}j", entry)
    for name in re.findall(r"(?<![\w.])[ij]\w*", entry):
        if name not in reader.parameters and (len(name) == 1 or re.search(rf"\b{name[1:]}\b", entry)):
            raise InputError(f"`{name}` is not a declared parameter. The imaginary unit is written `1j`, as in `w*1j`.")
    return list(dict.fromkeys(_BOTH_SIGNS.sub(sign, entry) for sign in (" + ", " - ")))


def _entries(value: Any, reader: Reader) -> list[Any]:
    if not isinstance(value, str):
        return _flattened(reader.rows(value))
    first, *other = (_flattened(reader.rows(_as_literal(each))) for each in _variants(value, reader))
    if other and len(other[0]) != len(first):
        raise InputError("± needs a real part before it, as in -50 ± 50j.")
    return [each for both in zip(first, *other, strict=True) for each in dict.fromkeys(both)]


def _as_literal(written: str) -> str:
    """Outside brackets, poles may stand as MATLAB prints them, or be parted by commas, semicolons or lines."""
    if parser.is_matrix_text(written) and "[" in written:
        return written
    if shown := from_display(written):
        return shown
    parts = [part.strip() for part in re.split(r",(?![0-9])|[;\n]", re.sub("%.*", "", without_assignment(written)))]
    return written if re.search(r"[0-9],[0-9]", written) else f"[{', '.join(filter(None, parts))}]"


def _flattened(rows: list[list[Any]]) -> list[Any]:
    if len(rows) > 1 and all(len(row) == 2 and _are_parts(*row) for row in rows):
        return [real + imaginary for real, imaginary in rows]  # MATLAB's printed column, pasted between brackets
    if len(rows) > 1 and any(len(row) != 1 for row in rows):
        found = f"{len(rows)} rows of up to {max(map(len, rows))} entries"
        raise InputError(f'expected one list, but found {found}. Write a complex pole as text, such as "-2 + 3j".')
    return [entry for row in rows for entry in row]


def _are_parts(real: Any, imaginary: Any) -> bool:
    return isinstance(real, sp.Rational) and isinstance(imaginary, sp.Expr) and (imaginary / sp.I).is_Rational


def _pair_up(poles: list[sp.Expr], reader: Reader, verb: str) -> list[Roots]:
    """Join each complex pole to its conjugate: the one with which its sum and product are real."""
    groups: list[Roots] = []
    waiting = list(poles)
    while waiting:
        pole = waiting.pop(0)
        if not pole.has(sp.I) and reader.is_real(pole):
            groups.append((pole,))
            continue
        partner = next((other for other in waiting if _are_conjugate(pole, other, reader)), None)
        if partner is None and pole.is_number and (rounded := _up_to_rounding(pole, waiting)):
            groups.append(rounded)
            continue
        if partner is None:
            written = text.pole(complex(pole)) if pole.is_number else text.formula(pole)
            raise InputError(f"the complex pole {written} has no conjugate in the list, so no real gain can {verb} it.")
        waiting.remove(partner)
        groups.append((pole, partner))
    return groups


def _up_to_rounding(pole: sp.Expr, waiting: list[sp.Expr]) -> Roots:
    """Poles computed in floating point are real, or conjugate, only to their last digits. A partner is used up."""
    value, slack = complex(pole), _ROUNDING * abs(complex(pole))
    if abs(value.imag) <= slack:
        return (sp.re(pole),)
    for other in waiting:
        if other.is_number and abs(complex(other) - value.conjugate()) <= slack:
            waiting.remove(other)
            return pole, sp.conjugate(pole)
    return ()


def _are_conjugate(first: sp.Expr, second: sp.Expr, reader: Reader) -> bool:
    both = (sp.expand(first + second), sp.expand(first * second))
    return all(not each.has(sp.I) and reader.is_real(each) for each in both)


def _in_parts(pole: sp.Expr) -> sp.Expr:
    """A complex pole as a + bj, also where it was written as r exp(jφ) or as a quotient."""
    if not pole.has(sp.I):
        return pole
    expanded = sp.expand(pole)
    if not expanded.coeff(sp.I, 0).has(sp.I) and not expanded.coeff(sp.I).has(sp.I):
        return expanded
    real = {symbol: sp.Dummy(real=True) for symbol in pole.free_symbols}
    parts = sp.expand_complex(pole.xreplace(real)).xreplace({dummy: symbol for symbol, dummy in real.items()})
    return exact.rebuild(parts, {})
