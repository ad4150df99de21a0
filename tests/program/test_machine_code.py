"""What machine code does in its own way: the sine and the cosine, and code that is not optimised."""

import math
import subprocess
import sys

import mpmath
import numpy as np
import pytest

from designkit.program.graph.code import vector
from designkit.program.graph.functions import call
from designkit.program.graph.variables import argument, result
from designkit.program.rows import RowFunction
from tests.filter_models import INERTIAL, PENDULUM, design_of
from tests.program.engines import engine


def waves():
    return RowFunction(lambda _, x: [vector([call("sin", x), call("cos", x)])], [argument("x")], [result("both", 2)])


def test_sines_err_by_less_than_the_last_place_and_are_the_same_everywhere():
    generator = np.random.default_rng(0)
    near_zeros = np.pi / 2 * generator.integers(-60_000, 60_000, 200)
    angles = np.r_[generator.uniform(-7, 7, 400), near_zeros, -(10.0 ** np.arange(-300, 300, 7)), 1e5, 100_001.0, 0]
    with engine("python"):
        found = waves()(angles)[0]
    with mpmath.workprec(150):
        for angle, both in zip(angles, found, strict=True):
            for value, exact in zip(both, (mpmath.sin(angle), mpmath.cos(angle)), strict=True):
                assert abs(value - exact) < math.ulp(float(exact))
    for name in ("machine code", "quick machine code"):
        with engine(name):
            function = waves()
            assert np.array_equal(function(angles)[0], found)
            assert np.array_equal([function([angle])[0][0] for angle in angles], found)
            assert np.isnan(function([np.nan, np.inf, -np.inf, np.nan])[0]).all()


@pytest.mark.parametrize("problem", [PENDULUM, INERTIAL], ids=["pendulum", "navigator"])
def test_code_that_is_not_optimised_gives_the_same_digits(problem):
    y, u = np.hsplit(problem.recording(6, np.random.default_rng(0))[1], [len(problem.setting("R"))])
    y[2, 0] = np.nan
    observer, starts = design_of(problem), np.tile(problem.setting("initial_estimate"), (5, 1))
    with engine("python"):
        expected = observer.start().run(y, u if u.size else None).estimates
    with engine("quick machine code"):
        assert np.array_equal(observer.start().run(y, u if u.size else None).estimates, expected)
        assert np.array_equal(observer.start(starts).run(y, u if u.size else None).estimates[:, 4], expected)


def test_a_large_product_in_blocks_of_rows_is_numpys():
    generator = np.random.default_rng(0)
    matrix, x = generator.normal(size=(29, 31)), generator.normal(size=(5, 31, 3))

    def formulas(code, x):
        return [code.product(matrix, x[:, 0]), code.product(matrix, x)]

    function = RowFunction(formulas, [argument("x", 31, 3)], [result("column", 29), result("whole", 29, 3)])
    column, whole = function(x)
    assert np.allclose(whole, matrix @ x, rtol=0, atol=1e-13) and np.array_equal(column, whole[..., 0])


def test_repeated_short_calls_share_no_arrays_and_still_check_their_shapes():
    with engine("quick machine code"):
        function = waves()
        found = [function(np.full(5, angle))[0] for angle in range(4)]
        assert np.allclose([rows[-1, 0] for rows in found], np.sin(range(4)), rtol=1e-15)
        with pytest.raises(ValueError, match="shape"):
            function(np.zeros((5, 2)))


def test_machine_code_that_dies_in_a_cycle_is_freed_without_a_crash():
    script = (
        "import gc; from designkit.program.backends.llvm.jit import MachineCode\n"
        "for _ in range(5):\n"
        "    cycle = [MachineCode('define void @run() { ret void }', True, False)]\n"
        "    cycle.append(cycle); del cycle; gc.collect()"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
