"""SymPy's formulas in C, for a schedule."""

from collections.abc import Iterable
from typing import Any

import sympy as sp
from sympy.codegen import ast
from sympy.printing.c import C99CodePrinter

from designkit.core.aliases import Precision
from designkit.core.piecewise import Lookup, Maximum, Piecewise, Sign
from designkit.program.c.spelling import comment, literal


def formula(expression: sp.Expr, precision: Precision = "float64") -> str:
    """With no macro that C99 lacks. The symbols must already have their names in C."""
    printer = _Printer({"math_macros": {}, "type_aliases": {ast.real: getattr(ast, precision)}})
    return printer.doprint(_in_floats(sp.S(expression)))


def _in_floats(expression: sp.Expr) -> sp.Expr:
    """Exponents and signs stay as they are, so that roots and quotients print as such."""
    if expression.is_number:
        return expression.evalf(17)
    if not expression.args:
        return expression
    if expression.is_Pow and expression.exp.is_Rational:
        return sp.Pow(_in_floats(expression.base), expression.exp, evaluate=False)
    parts = [part if expression.is_Mul and part == -1 else _in_floats(part) for part in expression.args]
    return expression.func(*parts, evaluate=False)


class _Printer(C99CodePrinter):
    def _print(self, expression: Any, **options: Any) -> str:
        if not isinstance(expression, Piecewise):
            return super()._print(expression, **options)
        arguments = ", ".join(map(self._print, expression.args))
        if isinstance(expression, Lookup):
            return f"{type(expression).__name__}({arguments})"
        if isinstance(expression, Sign):
            return f"({self.type_mappings[self.type_aliases[ast.real]]})((({arguments}) > 0) - (({arguments}) < 0))"
        name = f"f{expression.word}" if isinstance(expression, Maximum) else expression.word
        return f"{name}{self._get_func_suffix(ast.real)}({arguments})"

    def _print_Pow(self, power: sp.Pow) -> str:
        """A small power of a name is a product, which needs no library."""
        if power.base.is_Symbol and power.exp.is_Integer and 1 < power.exp <= 4:
            return f"({'*'.join([self._print(power.base)] * int(power.exp))})"
        return super()._print_Pow(power)


def table_routines(expressions: Iterable[Any], precision: Precision) -> str:
    """A function for each lookup table, or slope of one, that the expressions use."""
    kinds = {type(part) for each in expressions for part in sp.S(each).atoms(Lookup)}
    return "".join(_table_routine(kind, precision) for kind in sorted(kinds, key=lambda each: each.__name__))


def _table_routine(kind: type[Lookup], precision: Precision) -> str:
    real, last = "float" if precision == "float32" else "double", len(kind.table.slopes) - 1
    slope = f"k < {last} && x == rows[0][k + 1] ? (rows[2][k] + rows[2][k + 1]) / 2 : rows[2][k]"
    return f"""
/* {comment(kind.word)}, linear between its points and beyond them. The rows are x, y and the slope. */
static {real} {kind.__name__}({real} x)
{{
    static const {real} rows[3][{last + 1}] = {literal(kind.table.floats, precision)};
    int k = 0;
    while (k < {last} && x > rows[0][k + 1]) ++k;
    return {slope if kind.order else "rows[1][k] + rows[2][k] * (x - rows[0][k])"};
}}
"""
