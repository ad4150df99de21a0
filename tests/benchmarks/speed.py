"""Formulas, simulations and a cold start, each beside its peer."""

import subprocess
import sys
from fractions import Fraction

import control
import numpy as np
import sympy as sp
from filterpy.kalman import KalmanFilter
from scipy.integrate import solve_ivp
from sympy.polys.matrices import DomainMatrix

import designkit as dk
from tests.benchmarks import c_step
from tests.benchmarks.problems import chain, chain_grid
from tests.benchmarks.timing import Row, compared
from tests.examples import cart_pole_rates, crane, derivation
from tests.reference import ROOT

PLACED_BY_THE_PEER = 2000


def chain_in_sympy(masses):
    design = chain(masses)
    return sp.Matrix(design["plant"]["A"]), sp.Matrix([design["plant"]["C"]]), sp.Symbol("w")


def same_formulas(first, second):
    """Exactly, at a point with nothing special about it."""
    point = {name: Fraction(17 + 3 * k * k, 7 + k) for k, name in enumerate(chain(6)["parameters"])}
    return [eval(str(each), dict(point)) for each in first] == [eval(str(each), dict(point)) for each in second]


def small_chain():
    A, C, w = chain_in_sympy(3)

    def peer():
        s, L = sp.Symbol("s"), sp.Matrix(sp.symbols("l1:7"))
        mismatch = (s * sp.eye(6) - A + L * C).det() - (s + w) ** 6
        return L.subs(sp.solve(sp.Poly(sp.expand(mismatch), s).all_coeffs(), list(L)))

    return lambda: dk.place_observer(dk.Plant(A, C=C), [-w] * 6).gain, peer, same_formulas


def large_chain():
    A, C, w = chain_in_sympy(6)

    def peer():
        field = sp.QQ.frac_field(*sorted(A.free_symbols | {w}, key=str))
        a, shifted, row = (DomainMatrix.from_Matrix(M).convert_to(field) for M in (A, A + w * sp.eye(12), C))
        rows = [row]
        for _ in range(11):
            rows.append(rows[-1] * a)
        gain = DomainMatrix.vstack(*rows).lu_solve(DomainMatrix.eye(12, field)[:, 11:])
        for _ in range(12):
            gain = shifted * gain
        return [str(entry) for entry in gain.to_Matrix()]

    def agree(ours, theirs):
        return ours["verdict"] == "pass" and same_formulas((row[0] for row in ours["matrices"]["L"]["formula"]), theirs)

    return lambda: dk.run(chain(6)).to_dict(), peer, agree


def gain_grid():
    """`control.place` refuses a repeated pole, so these are distinct. The peer's matrices are made beforehand."""
    (A, C, w), grid = chain_in_sympy(2), chain_grid(100_000)
    multiples = np.arange(1, 5)
    function = dk.place_observer(dk.Plant(A, C=C), list(-w * multiples)).gain_function()
    matrix, c = sp.lambdify(list(grid), A), np.array(C, dtype=float)
    problems = [(matrix(*point).T, -point[-1] * multiples) for point in zip(*grid.values(), strict=True)]
    del problems[PLACED_BY_THE_PEER:]

    def peer():
        return np.array([control.place(a, c.T, poles).T for a, poles in problems])

    def agree(ours, theirs):
        return (np.abs(ours[: len(theirs)] - theirs).max(axis=1) < 1e-6 * np.abs(theirs).max(axis=1)).all()

    return lambda: function(**grid), peer, agree


def monte_carlo():
    """The peer is the same steady-state filter, by filterpy's quickest calls, on noise of its own."""
    observer = dk.kalman_observer(crane(), 0.1, 1, sample_time=0.01, form="current")
    system, start = crane().to_control(0.01), np.array([0.1, 1, 1, 1])

    def ours():
        return dk.simulate(observer, duration=2.5, initial_state=start, Q=0.1, R=1, runs=1000)["observer"].rmsi

    def peer():
        generator, squares, gain = np.random.default_rng(1), np.zeros(4), observer.gain_value
        for _ in range(1000):
            kalman, state = KalmanFilter(4, 2), start
            kalman.F, kalman.H, kalman.K, kalman.x = system.A, system.C, gain, np.zeros(4)
            errors = [state]
            for w, v in zip(0.1**0.5 * generator.normal(size=(250, 4)), generator.normal(size=(250, 2)), strict=True):
                state = system.A @ state + w
                kalman.predict_steadystate()
                kalman.update_steadystate(system.C @ state + v)
                errors.append(state - kalman.x)
            squares += np.mean(np.square(errors), axis=0)
        return np.sqrt(squares / 1000)

    return ours, peer, lambda first, second: np.allclose(first, second, rtol=0.02)


def cart_pole_runs():
    """In closed loop with sensor noise. The peer integrates each sample of each run, at the same tolerance."""
    design = derivation("cart_pole", observer={"sample_time": 0.02}, controller={"method": "lqr", "Q": 1, "R": 1})
    design["plant"]["measurements"]["angle"] = "theta"
    loop, start = dk.run(design).compensator, np.array([0, 0, 0.3, 0])
    L, K, system = loop.observer.gain_value, loop.controller.gain_value, loop.observer.plant.to_control(0.02)

    def ours():
        return dk.simulate(loop, truth="equations", duration=1, initial_state=start, R=1e-6, runs=1000)["observer"].rmsi

    def peer():
        generator, squares = np.random.default_rng(1), np.zeros(4)
        for _ in range(1000):
            state, estimate, errors = start, np.zeros(4), [start]
            for v in 1e-3 * generator.normal(size=(50, len(system.C))):
                u = -K @ estimate
                estimate = system.A @ estimate + system.B @ u + L @ (system.C @ (state - estimate) + v)
                state = solve_ivp(cart_pole_rates, (0, 0.02), state, args=tuple(u), rtol=1e-8, atol=1e-10).y[:, -1]
                errors.append(state - estimate)
            squares += np.mean(np.square(errors), axis=0)
        return np.sqrt(squares / 1000)

    return ours, peer, lambda first, second: np.allclose(first, second, rtol=0.02)


def cold_check():
    def run(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True).stdout

    ours = run("-m", "designkit", "check", ROOT / "derivations" / "pendulum.toml")
    return ours, run("-c", "import control"), lambda shown, _: "4876" in shown and "PASS" in shown


ROWS = [
    Row("closed-form gain, 6 states", "SymPy det and solve", small_chain, 100),
    Row("whole result, 12 states", "DomainMatrix Ackermann", large_chain, 3),
    Row("100,000 gains", "control.place", gain_grid, 1000, PLACED_BY_THE_PEER / 100_000),
    Row("Monte Carlo, 1,000 runs", "filterpy", monte_carlo, 50),
    Row("cart-pole equations, 1,000 runs", "solve_ivp", cart_pole_runs, 50),
    Row("cold check", "import control", cold_check, 1),
    *c_step.ROWS,
]


def main():
    return compared(ROWS)
