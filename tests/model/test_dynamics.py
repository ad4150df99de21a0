import pickle

import pytest
import sympy as sp

import designkit as dk


def test_a_plant_keeps_its_equations_and_its_matrices_are_their_slopes():
    plant = dk.Plant.from_equations(
        ["J*x'' + 25*sin(x) = u"], {"y": "x''"}, operating_point={"x": "pi"}, parameters={"J": 2}
    ).with_bias(sensors=["y"], inputs=["u"])
    dynamics, J = pickle.loads(pickle.dumps(plant)).dynamics, plant.parameters["J"].symbol
    (x, v, on_y, on_u), (u,) = dynamics.states, dynamics.inputs
    acceleration = (u + on_u - 25 * sp.sin(x)) / J
    assert sp.expand(dynamics.f - sp.Matrix([v, acceleration, 0, 0])).is_zero_matrix
    assert sp.expand(dynamics.h[0] - acceleration - on_y) == 0
    assert [each.subs(x, sp.pi) for each in dynamics.jacobians.values()] == [plant.A, plant.B, plant.C, plant.D]


def test_matrices_are_equations_too():
    dynamics = dk.Plant(0.5, C=2, G=3, F=4, dt=1).dynamics
    (x,), (d,), (n,) = dynamics.states, dynamics.disturbances, dynamics.faults
    assert (dynamics.f[0], dynamics.h[0], dynamics.jacobians["B"].shape) == (x / 2 + 3 * d, 2 * x + 4 * n, (1, 0))
    with pytest.raises(dk.DesignError, match="singular"):
        _ = dk.Plant("eye(2)", C=[1, 0], E="[1 0; 0 0]").dynamics
