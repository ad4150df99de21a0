"""The types of arguments, by name. The design file's JSON Schema follows from them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import sympy as sp
from numpy.typing import NDArray

Array = NDArray[Any]
"""A matrix or vector in any arithmetic: floats, or objects that are expressions, rationals, balls or ratios."""

Count: TypeAlias = int | np.integer[Any]
"""A whole number."""

ScalarLike: TypeAlias = float | str | sp.Expr
"""A number, a SymPy expression, or text such as ``"k/m"``. A float is read as its shortest decimal."""

MatrixLike: TypeAlias = ScalarLike | Sequence[ScalarLike | Sequence[ScalarLike]] | Array | sp.MatrixBase
"""Nested lists, a NumPy, SciPy or SymPy matrix, or MATLAB's syntax, as in ``"[0 1; -k/m 0]"`` or ``"2*C'*C"``."""

PerSignal: TypeAlias = ScalarLike | Sequence[Any] | Mapping[str, Any] | Array
"""One item for each signal: in order, by name, or once for them all."""

SignalsLike: TypeAlias = PerSignal | Callable[[float], float]
"""For each signal a number, an expression in ``t``, a function of time, or steps with ``times`` and ``values``."""

TransferFunctionLike: TypeAlias = ScalarLike | Mapping[str, Any] | Sequence[Any]
"""An expression in s or z, a mapping with a ``numerator`` and a ``denominator``, or rows of these."""

FormName = Literal["predictor", "current", "continuous"]
Algorithm = Literal["auto", "closed_form", "robust"]
TruthKind = Literal["linear", "equations"]
ModelKind = Literal["linear", "nonlinear"]
Precision = Literal["float64", "float32"]
SignalKind = Literal["deviation", "absolute"]


class PoleSpecification(TypedDict, total=False):
    """Poles by the response that they should give."""

    natural_frequency: ScalarLike
    damping: ScalarLike
    settling_time: ScalarLike
    overshoot: ScalarLike
    pattern: Literal["butterworth", "bessel"]
    controller_multiple: ScalarLike


class ParameterDeclaration(TypedDict, total=False):
    """What is known of a parameter."""

    value: ScalarLike
    positive: bool
    range: tuple[ScalarLike, ScalarLike]
    varying: bool
    unit: str


class AdaptationSettings(TypedDict, total=False):
    """When an adaptive filter enlarges its covariance."""

    threshold: ScalarLike
    fading: ScalarLike


class Guess(TypedDict):
    """An entry of the operating point that is solved for, starting here."""

    guess: ScalarLike


class TablePoints(TypedDict, total=False):
    """A lookup table. In a design file, `file` may stand in for its points."""

    x: MatrixLike
    y: MatrixLike
    points: int
    file: str
    variable: str
    decimal: Literal[".", ","]


PolesLike: TypeAlias = MatrixLike | Sequence[complex] | PoleSpecification
"""A list of poles, or a specification such as ``{"natural_frequency": 10, "damping": 0.7}``."""

ParametersLike: TypeAlias = Mapping[str | sp.Symbol, ScalarLike | ParameterDeclaration]
"""For each name a value, or a mapping with any of ``value``, ``positive``, ``range``, ``varying`` and ``unit``."""

RegionLike: TypeAlias = Mapping[str, tuple[ScalarLike, ScalarLike]]
"""For some of a plant's signals, the low and the high end of their values."""

CovarianceLike: TypeAlias = MatrixLike | Mapping[str, ScalarLike]
"""A covariance matrix, a list of variances, a mapping of variances by name, or one variance for all."""

AdaptationLike: TypeAlias = bool | AdaptationSettings
"""Whether a filter adapts, or a mapping with any of ``threshold`` and ``fading``."""
