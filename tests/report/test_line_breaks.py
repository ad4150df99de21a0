"""An equation that is broken to fit a page is still the same equation."""

import re

import pytest
import sympy as sp
from sympy.parsing.sympy_parser import implicit_multiplication, parse_expr, standard_transformations

from designkit.core.formatting.notation import latex
from designkit.report.latex_atoms import width
from designkit.report.line_breaks import PAGE, PHONE, fitted

a, b, c, d = sp.symbols("a b c d")
LONG = sp.expand((a + 2 * b - c) ** 4)
OTHER = sp.expand((a - d) ** 6)


def read(written):
    """LaTeX of sums, quotients, powers and roots, as an expression."""
    written = re.sub(r"\\left|\\right|\{\}", "", written).replace(r"\exp", " exp")
    written = re.sub(r"\^\{([\d/]+)\}", r"**(\1)", written).replace("e^", " exp").replace(r"\sqrt", " sqrt")
    written = written.replace("{", "(").replace("}", ")")
    while found := re.search(r"\\frac\(([^()]*(?:\([^()]*\)[^()]*)*)\)\(([^()]*(?:\([^()]*\)[^()]*)*)\)", written):
        written = written.replace(found[0], f"(({found[1]})/({found[2]}))")
    return parse_expr(written, transformations=(*standard_transformations, implicit_multiplication))


@pytest.mark.parametrize("room", [PHONE, PAGE])
@pytest.mark.parametrize(
    "formula",
    [LONG, -LONG / d, d - OTHER / LONG, d / LONG, d * sp.sqrt(LONG), 1 / sp.sqrt(LONG), LONG**2 * OTHER, sp.exp(OTHER)],
    ids=range(8),
)
def test_a_broken_formula_fits_and_keeps_its_value(formula, room):
    (pieces,) = fitted([latex(formula)], room)
    point = {a: 0.7, b: 0.4, c: -0.2, d: 1.3}
    assert max(map(width, pieces)) <= room
    assert float(read(" ".join(pieces)).subs(point)) == pytest.approx(float(formula.subs(point)), rel=1e-9)


def test_a_wide_matrix_keeps_every_number_in_its_column():
    rows = [[f"{row}.0000{column}" for column in range(9)] for row in range(3)]
    matrix = r" \\ ".join(" & ".join(row) for row in rows)
    found = [[], [], []]
    for pieces in fitted([rf"P = \begin{{bmatrix}}{matrix}\end{{bmatrix}}"], PHONE):
        first, block = re.search(r"columns? (\d).*begin\{bmatrix\}(.*)\\end", "".join(pieces)).groups()
        assert int(first) == len(found[0]) + 1
        for whole, part in zip(found, block.split(r" \\ "), strict=True):
            whole += part.split(" & ")
    assert found == rows


def test_a_matrix_that_is_taller_than_a_page_goes_in_blocks_of_rows():
    column = r" \\ ".join(str(row) for row in range(1, 51))
    upper, lower = map("".join, fitted([rf"B = \begin{{bmatrix}}{column}\end{{bmatrix}}"], PAGE))
    assert "rows 1 to 40" in upper and upper.endswith(r"40\end{bmatrix}")
    assert "rows 41 to 50" in lower and r"\begin{bmatrix}41 " in lower
