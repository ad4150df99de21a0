"""A motor, a double pendulum and a navigator: each as a design, and apart from that as functions for other tools."""

import math
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import designkit as dk
from tests.examples import derivation


class Problem(NamedTuple):
    """f and h take lists of numbers or symbols, and f a module with `sin` and `cos`."""

    design: dict
    f: Any
    h: Any
    inputs: Any  # from times to rows
    unit_length: slice | None = None

    def setting(self, key):
        return np.array(self.design["observer"][key], dtype=float)

    def runge_kutta(self, x, u, maths=math, vector=np.array):
        T = self.design["observer"]["sample_time"]
        k1 = vector(self.f(x, u, maths))
        k2 = vector(self.f(x + T / 2 * k1, u, maths))
        k3 = vector(self.f(x + T / 2 * k2, u, maths))
        return x + T / 6 * (k1 + 2 * k2 + 2 * k3 + vector(self.f(x + T * k3, u, maths)))

    def normalised(self, x):
        if self.unit_length:
            x[self.unit_length] /= np.linalg.norm(x[self.unit_length])
        return x

    def recording(self, samples, generator, start=None):
        """The true states, and rows of [y, u]."""
        x, states = self.setting("initial_estimate") if start is None else self.normalised(start), []
        inputs = self.inputs(self.design["observer"]["sample_time"] * np.arange(samples))
        for u, noise in zip(inputs, generator.normal(size=(samples, len(x))) * self.setting("Q") ** 0.5, strict=True):
            states.append(x)
            x = self.normalised(self.runge_kutta(x, u) + noise)
        y = np.array(self.h(np.transpose(states))).T
        return np.array(states), np.hstack([y + generator.normal(size=y.shape) * self.setting("R") ** 0.5, inputs])

    def in_filterpy(self):
        """A function from rows of [y, u] to the estimates, and the filter as it ends. It can list the likelihoods."""
        from filterpy.kalman import ExtendedKalmanFilter

        order, outputs, T = len(self.setting("Q")), len(self.setting("R")), self.design["observer"]["sample_time"]
        x, u = sp.symbols(f"x:{order}"), sp.symbols(f"u:{len(self.design['plant'].get('inputs', ()))}")
        A = sp.lambdify([x, u], sp.Matrix(self.f(x, u, sp)).jacobian(x).tolist(), "math", cse=True)
        H, unit = sp.lambdify([x], sp.Matrix(self.h(x)).jacobian(x).tolist(), "math", cse=True), np.eye(order)

        class Filter(ExtendedKalmanFilter):
            def predict_x(inner, u):
                rate, slope, moved, inner.F = 0, 0, inner.x, unit
                for node, weight in ((0, T / 6), (T / 2, T / 3), (T / 2, T / 3), (T, T / 6)):
                    trial = (inner.x + node * rate).tolist()
                    rate, slope = np.array(self.f(trial, u, math)), A(trial, u) @ (unit + node * slope)
                    moved, inner.F = moved + weight * rate, inner.F + weight * slope
                inner.x = self.normalised(moved)

        def run(rows, likelihoods=None):
            peer, estimates = Filter(order, outputs), []
            peer.x = self.setting("initial_estimate")
            peer.P, peer.Q, peer.R = (np.diag(self.setting(key)) for key in ("initial_covariance", "Q", "R"))
            for row in rows:
                peer.update(row[:outputs], lambda x: np.array(H(x.tolist()), float), lambda x: self.h(x.tolist()))
                estimates.append(self.normalised(peer.x))
                if likelihoods is not None:
                    likelihoods.append(peer.log_likelihood)
                peer.predict(row[outputs:].tolist())
            return np.array(estimates), peer

        return run


def design_of(problem):
    """Its observer, with no simulation."""
    plant = dk.Plant.from_equations(**problem.design["plant"], parameters=problem.design.get("parameters"))
    return dk.extended_kalman_observer(
        plant, **{key: each for key, each in problem.design["observer"].items() if key != "method"}
    )


def _motor_rates(x, u, maths):
    i_a, i_b, w, sine, cosine = x[0], x[1], x[2], maths.sin(x[3]), maths.cos(x[3])
    torque = 1200 * (i_b * cosine - i_a * sine)
    return [500 * u[0] - 250 * i_a + 25 * w * sine, 500 * u[1] - 250 * i_b - 25 * w * cosine, torque - 2 * w, w]


MOTOR = Problem(
    {
        "parameters": {"R": 0.5, "L": 0.002, "psi": 0.05},
        "plant": {
            "equations": [
                "L*i_a' = u_a - R*i_a + psi*w*sin(theta)",
                "L*i_b' = u_b - R*i_b - psi*w*cos(theta)",
                "w' = 1200*(i_b*cos(theta) - i_a*sin(theta)) - 2*w",
                "theta' = w",
            ],
            "inputs": ["u_a", "u_b"],
            "measurements": {"y_a": "i_a", "y_b": "i_b"},
        },
        "observer": {
            "method": "extended_kalman",
            "sample_time": 1e-4,
            "Q": [1e-5, 1e-5, 1e-3, 1e-8],
            "R": [1e-3, 1e-3],
            "initial_estimate": [0, 0, 100, 0],
            "initial_covariance": [0.01, 0.01, 4, 0.01],
        },
        "simulation": {"as_assumed": True, "inputs": ["-6*sin(100*t)", "6*cos(100*t)"]},
    },
    _motor_rates,
    lambda x: [x[0], x[1]],
    lambda t: 6 * np.column_stack([-np.sin(100 * t), np.cos(100 * t)]),
)


def _pendulum_rates(x, u, maths):
    m1, m2, a1, a2, L1, g = 0.0938439748, 0.137595970, 0.108565215, 0.116779018, 0.172719204, 9.80858023
    J1, J2, J12 = 4.37529430e-4 + m1 * a1**2 + m2 * L1**2, 1.26882939e-3 + m2 * a2**2, m2 * L1 * a2
    sine, coupling, rubbing = J12 * maths.sin(x[0] - x[1]), J12 * maths.cos(x[0] - x[1]), 1.00000019e-5 * (x[3] - x[2])
    first = (m1 * a1 + m2 * L1) * g * maths.sin(x[0]) - sine * x[3] * x[3] - 2.37142783e-4 * x[2] + rubbing
    second = m2 * a2 * g * maths.sin(x[1]) + sine * x[2] * x[2] - rubbing
    inverse = 1 / (J1 * J2 - coupling * coupling)
    return [x[2], x[3], (J2 * first - coupling * second) * inverse, (J1 * second - coupling * first) * inverse]


PENDULUM = Problem(
    derivation(
        "double_pendulum",
        observer={
            "Q": [0, 0, 1e-4, 1e-4],
            "R": [1e-7],
            "initial_estimate": [2.6, 3.5, 0, 0],
            "initial_covariance": [1e-3, 1e-3, 1e-2, 1e-2],
            "substeps": 1,
        },
        simulation={"as_assumed": True},
    ),
    _pendulum_rates,
    lambda x: [x[0]],
    lambda t: np.zeros((len(t), 0)),
)


def _rotation(w, x, y, z):
    return [
        [1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)],
        [2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)],
        [2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)],
    ]


def _inertial_rates(state, u, maths):
    w, x, y, z = state[6], state[7], state[8], state[9]
    east, north, up = (row[0] * u[0] + row[1] * u[1] + row[2] * u[2] for row in _rotation(w, x, y, z))
    p, q, r = u[3] / 2, u[4] / 2, u[5] / 2
    turning = [-x * p - y * q - z * r, w * p + y * r - z * q, w * q + z * p - x * r, w * r + x * q - y * p]
    return [state[3], state[4], state[5], east, north, up - 9.81, *turning]


def _inertial_outputs(state):
    _, north, up = _rotation(state[6], state[7], state[8], state[9])
    return [state[0], state[1], state[2], *(16 * a - 41 * b for a, b in zip(north, up, strict=True))]


_STATES = sp.symbols("p_x p_y p_z v_x v_y v_z q_w q_x q_y q_z")
_INPUTS = ["a_x", "a_y", "a_z", "g_x", "g_y", "g_z"]
INERTIAL = Problem(
    {
        "plant": {
            "equations": [
                f"{x}' = {f}" for x, f in zip(_STATES, _inertial_rates(_STATES, sp.symbols(_INPUTS), sp), strict=True)
            ],
            "inputs": _INPUTS,
            "measurements": {f"y{j}": str(h) for j, h in enumerate(_inertial_outputs(_STATES))},
            "unit_length": ["q_w", "q_x", "q_y", "q_z"],
        },
        "observer": {
            "method": "extended_kalman",
            "sample_time": 0.01,
            "Q": [1e-6] * 3 + [1e-4] * 3 + [1e-8] * 4,
            "R": [1.0] * 6,
            "initial_estimate": [0] * 6 + [1, 0, 0, 0],
            "initial_covariance": [1.0] * 6 + [1e-4] * 4,
        },
        "simulation": {"as_assumed": True, "inputs": ["sin(t)", "cos(t)", 9.81, "0.1*sin(2*t)", "0.1*cos(3*t)", 0.2]},
    },
    _inertial_rates,
    _inertial_outputs,
    lambda t: np.column_stack(
        [np.sin(t), np.cos(t), 9.81 + 0 * t, 0.1 * np.sin(2 * t), 0.1 * np.cos(3 * t), 0.2 + 0 * t]
    ),
    slice(6, 10),
)
