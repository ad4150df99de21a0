"""The functions of vectors that equations may call: products, rotations and quaternions.

Angles are in radians. A rotation turns a body's axes into the world's. A quaternion is Hamilton's, with w first.
"""

from collections.abc import Callable

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.io.parsing.functions import Function, length
from designkit.io.parsing.matrix_algebra import Value, as_matrix, shape_of


def _components(value: Value, *sizes: int) -> list[sp.Expr]:
    """Those of a row or a column, which must have one of these sizes, if any are given."""
    matrix = as_matrix(value)
    if min(matrix.shape) != 1 or (sizes and matrix.size not in sizes):
        wanted = f" of {' or '.join(map(str, sizes))}" if sizes else ""
        raise InputError(f"needs a vector{wanted}, but has {shape_of(value)}.")
    return list(matrix.flat)


def _matrix(*rows: list[sp.Expr | int]) -> Array:
    return np.array([[sp.S(entry) for entry in row] for row in rows], dtype=object)


def _column(*entries: sp.Expr) -> Array:
    return _matrix(list(entries)).T


def _dot(first: Value, second: Value) -> sp.Expr:
    left = _components(first)
    right = _components(second, len(left))
    return sp.Add(*(a * b for a, b in zip(left, right, strict=True)))


def _skew(vector: Value) -> Array:
    x, y, z = _components(vector, 3)
    return _matrix([0, -z, y], [z, 0, -x], [-y, x, 0])


def _cross(first: Value, second: Value) -> Array:
    product: Array = _skew(first) @ _column(*_components(second, 3))
    return product.T if len(first) == len(second) == 1 else product


def _cosine_and_sine(angle: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return exact.call(sp.cos, angle), exact.call(sp.sin, angle)


def _about(axis: int) -> Callable[[Value], Array]:
    def rotation(angle: Value) -> Array:
        cosine, sine = _cosine_and_sine(*_components(angle, 1))
        in_order = _matrix([1, 0, 0], [0, cosine, -sine], [0, sine, cosine])
        return np.roll(in_order, axis, axis=(0, 1))

    return rotation


def _rotation(*arguments: Value) -> Array:
    """By one angle in the plane; by roll, pitch and yaw; or by a quaternion of unit length."""
    parts = [part for argument in arguments for part in _components(argument)]
    if len(parts) == 1:
        return _about(2)(parts[0])[:2, :2]
    if len(parts) == 3:
        roll, pitch, yaw = parts
        turned: Array = _about(2)(yaw) @ _about(1)(pitch) @ _about(0)(roll)
        return turned
    if len(parts) != 4:
        raise InputError(f"needs one angle, or roll, pitch and yaw, or a quaternion, but has {len(parts)} numbers.")
    w, x, y, z = parts
    return _matrix(
        [w**2 + x**2 - y**2 - z**2, 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), w**2 - x**2 + y**2 - z**2, 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), w**2 - x**2 - y**2 + z**2],
    )


def _euler_rates(angles: Value, body_rates: Value) -> Array:
    """The rates of roll, pitch and yaw. They have no value where the pitch is a right angle."""
    roll, pitch, _ = _components(angles, 3)
    p, q, r = _components(body_rates, 3)
    cosine, sine = _cosine_and_sine(roll)
    turning = q * sine + r * cosine
    secant = exact.power(exact.call(sp.cos, pitch), sp.S.NegativeOne)
    return _column(p + turning * exact.call(sp.tan, pitch), q * cosine - r * sine, turning * secant)


def _quaternion(value: Value) -> list[sp.Expr]:
    """A vector of three is the quaternion whose w is zero."""
    return [sp.S.Zero, *_components(value, 3, 4)][-4:]


def _quaternion_product(first: Value, second: Value) -> Array:
    w, x, y, z = _quaternion(first)
    from_the_left = _matrix([w, -x, -y, -z], [x, w, -z, y], [y, z, w, -x], [z, -y, x, w])
    product: Array = from_the_left @ _column(*_quaternion(second))
    return product


def _quaternion_conjugate(quaternion: Value) -> Array:
    w, x, y, z = _components(quaternion, 4)
    return _column(w, -x, -y, -z)


GEOMETRY: dict[str, Function] = {
    "transpose": Function(lambda value: as_matrix(value).T),
    "dot": Function(_dot, 2, 2),
    "cross": Function(_cross, 2, 2),
    "norm": Function(lambda vector: length(*_components(vector))),
    "skew": Function(_skew),
    "rot_x": Function(_about(0)),
    "rot_y": Function(_about(1)),
    "rot_z": Function(_about(2)),
    "rotation": Function(_rotation, 1, 4),
    "euler_rates": Function(_euler_rates, 2, 2),
    "quatmul": Function(_quaternion_product, 2, 2),
    "quatconj": Function(_quaternion_conjugate),
}
