"""The provers that work in floating point or modulo a prime, against exact arithmetic."""

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from flint import arb, ctx, fmpq

from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.proofs import full_rank
from designkit.math.proofs.eigenvalue_discs import eigenvalue_discs
from designkit.math.proofs.pole_match import are_clearly_misplaced
from designkit.math.proofs.roots import enclose_roots
from designkit.math.proofs.spectrum import enclose_eigenvalues
from designkit.math.proofs.stability import prove_stable


def holds(enclosure, exact):
    return (abs(exact - balls.from_floats(enclosure.centre)) <= balls.from_floats(enclosure.radius)).all()


def disguised(matrix, spread=0):
    """A dense rational matrix that is similar to this one, with states whose units span so many powers of ten."""
    generator, size = np.random.default_rng(1), len(matrix)
    change = balls.from_floats(generator.integers(-3, 4, (size, size)) + 9 * np.eye(size))
    change = change * np.array([[fmpq(10) ** (spread * k // size)] for k in range(size)])
    return linear.multiply(change, matrix, linear.solve(change, linear.identity(size)))


def with_a_slow_pair(size, discrete, gap):
    """Its slowest pair lies this far inside the stability boundary."""
    matrix = linear.zeros(size, size)
    np.fill_diagonal(matrix, [fmpq(-k, 2 * size) for k in range(size)])
    a, b = ((1 - gap) * fmpq(3, 5), (1 - gap) * fmpq(4, 5)) if discrete else (-gap, fmpq(1))
    matrix[:2, :2] = [[a, b], [-b, a]]
    return matrix


@pytest.mark.parametrize("scale", [1, 1e-160, 1e-310, 1e100])
def test_enclosures_hold_the_exact_result_at_their_corners(scale):
    generator = np.random.default_rng(0)
    first = generator.normal(size=(9, 9)) * 10.0 ** generator.integers(-4, 4, (9, 9))
    centres = [scale * first, scale * np.linalg.inv(first)]  # so that the product cancels
    for width in (0, 1e-17, 1e-3):
        a, b = (Enclosure(each, width * np.abs(each)) for each in centres)
        x, y = (balls.from_floats(e.centre) + balls.from_floats(e.radius * np.sign(e.centre)) for e in (a, b))
        assert holds(a @ b, x @ y) and holds(a + b.T, x + y.T) and holds(a - b, x - y)
        assert holds(Enclosure.of(x * fmpq(1, 3)), x * fmpq(1, 3))
        assert holds(a.rescaled(np.array(-80)), x / fmpq(2) ** 80)
        assert fmpq(*a.norm().as_integer_ratio()) >= max(*abs(x).sum(axis=0), *abs(x).sum(axis=1))


@pytest.mark.parametrize("spread", [0, 30])
def test_each_disc_holds_its_eigenvalue(spread):
    matrix = disguised(balls.from_floats(np.random.default_rng(0).integers(-9, 9, (12, 12))), spread)
    discs = eigenvalue_discs(Enclosure.of(matrix))
    with ctx.workprec(200):
        roots = enclose_roots(linear.characteristic_polynomial(matrix))
        assert all(sum(abs(root - centre) < discs.radius for root in roots) == 1 for centre in discs.centres.tolist())
    assert discs.radius < 1e-9


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("spread", [0, 30])
def test_stability_is_proved_only_inside_the_boundary(discrete, spread):
    def proof(gap):
        return prove_stable(Enclosure.of(disguised(with_a_slow_pair(8, discrete, gap), spread)), discrete)

    gaps = [fmpq(1, 10**digits) for digits in range(9, 20)]
    assert proof(gaps[0]) and not proof(gaps[-1])
    assert not any(proof(-gap) for gap in [0, *gaps])
    for gap in gaps:
        assert not (found := proof(gap)) or fmpq(*found.roots[0].limit.as_integer_ratio()) > int(discrete) - gap


def test_what_floats_cannot_show_is_declined():
    unstable = balls.from_floats(np.diag([1 - 2.0**-20] * 4) + np.eye(4, k=1))
    unstable[3, 0] = fmpq(1, 10**18)  # which moves the eigenvalues by 3e-5
    assert prove_stable(Enclosure.of(unstable), True) is None
    for radius in (0.6, np.inf, np.nan):
        assert prove_stable(Enclosure(np.eye(3) / 2, np.diag([0, 0, radius])), True) is None
    assert prove_stable(Enclosure.of(np.array([[arb("0.5 +/- 0.6")]])), True) is None
    assert prove_stable(Enclosure.of(np.array([[fmpq(10) ** 400]])), True) is None


@pytest.mark.parametrize(("gap", "rough"), [(fmpq(1, 1000), True), (fmpq(1, 68), False)])
def test_equal_real_parts_are_left_to_exact_arithmetic(gap, rough):
    matrix = with_a_slow_pair(34, False, 3 * gap)
    found = enclose_eigenvalues(disguised(matrix), roughly=True)
    for real in np.diag(matrix):
        assert sum(each.real.overlaps(arb(real)) for each in found) == sum(np.diag(matrix) == real)
    assert any(each.real.rad() > 1e-14 for each in found) == rough


def test_the_exponential_by_blocks_is_the_whole_one():
    generator = np.random.default_rng(0)
    matrix = scipy.linalg.block_diag(*(generator.normal(size=(k, k)) for k in (1, 2, 3) * 6), np.zeros((3, 3)))
    matrix[:30, -3:-1], matrix[0, 5] = generator.normal(size=(30, 2)), 1  # two inputs, and one block drives another
    order = generator.permutation(len(matrix))
    exact = balls.from_floats(matrix[np.ix_(order, order)])
    with ctx.workprec(128):
        pairs = zip(linear.exponential(exact).flat, linear.to_flint(exact, False).exp().entries(), strict=True)
        assert all(abs(ours - whole) < 1e-30 for ours, whole in pairs)


@pytest.mark.parametrize(("seen", "proved"), [(0, False), (fmpq(1, 10**40), True), (fmpq(1, 2**19 - 1), False)])
def test_the_rank_modulo_a_prime(seen, proved):
    """The last mode reaches the outputs by this much. A denominator that the prime divides is declined."""
    change = balls.from_floats(np.random.default_rng(0).integers(-9, 9, (9, 9)))
    A, C = balls.from_floats(np.diag(np.arange(9) / 4)), balls.from_floats(np.vander(np.arange(9), 2).T ** 3)
    C[:, -1] = seen
    pair = linear.solve(change, A @ change), C @ change
    written = [balls.each(lambda entry: sp.Rational(str(entry)), each) for each in pair]
    assert full_rank.is_clearly_observable(*written) == proved
    assert not full_rank.is_clearly_observable(written[0] * sp.pi, written[1])


@pytest.mark.parametrize("discrete", [False, True])
def test_instability_is_claimed_only_beyond_the_boundary(discrete):
    def claimed(gap):
        discs = eigenvalue_discs(Enclosure.of(disguised(with_a_slow_pair(8, discrete, gap))))
        return discs.hold_an_unstable_one(discrete)

    assert claimed(fmpq(-1, 10**9)) and not any(claimed(fmpq(1, 10**digits)) for digits in range(9, 20))
    assert not claimed(fmpq(0))


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("error", "misplaced"), [(fmpq(999, 1000), False), (fmpq(1), False), (fmpq(3), True)])
def test_poles_are_ruled_out_only_beyond_the_tolerance(sign, error, misplaced):
    wanted, tolerance = [fmpq(-1), fmpq(-1), fmpq(-100), fmpq(-3000)], 2.0**-30
    matrix = np.diag([pole * (1 + sign * error / 2**30) for pole in wanted]) + linear.zeros(4, 4)
    with ctx.workprec(512):
        assert are_clearly_misplaced(linear.to_flint(disguised(matrix), False), wanted, False, tolerance) == misplaced
