"""Judges that share no code with designkit: fractions, modular arithmetic and FLINT's own routines."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

ROOT = Path(__file__).parent.parent
BENCHMARKS = ROOT.parent / "shared" / "benchmarks"


def benchmark(name):
    """The cases of a public benchmark, or none where the collection is not beside the checkout."""
    path = BENCHMARKS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else []


def decimals(matrix):
    """A model's entries: each float is its shortest decimal."""
    return np.array([[Fraction(repr(float(entry))) for entry in row] for row in matrix], dtype=object)


def binary(matrix):
    """A result's entries: each float is the binary number that it is."""
    return np.array([[Fraction(float(entry)) for entry in row] for row in matrix], dtype=object)


def rank_modulo(A, C, prime=2**61 - 1):
    """The observability rank over a large prime field, by growing a basis."""
    A, C = ([[x.numerator * pow(x.denominator, -1, prime) % prime for x in row] for row in decimals(M)] for M in (A, C))
    A, basis, waiting = np.array(A, dtype=object), {}, [np.array(row, dtype=object) for row in C]
    while waiting:
        row = waiting.pop()
        for pivot, known in basis.items():
            row = (row - row[pivot] * known) % prime
        if row.any():
            pivot = int(np.flatnonzero(row)[0])
            basis[pivot] = row * pow(row[pivot], -1, prime) % prime
            waiting.append(basis[pivot] @ A % prime)
    return len(basis)


def eigenvalues(fractions):
    """The certified roots of the exact characteristic polynomial."""
    from flint import ctx, fmpq, fmpq_mat

    matrix = fmpq_mat([[fmpq(entry.numerator, entry.denominator) for entry in row] for row in fractions])
    with ctx.workprec(100):
        return np.array([complex(root) for root, count in matrix.charpoly().complex_roots() for _ in range(count)])


def pole_error(A, C, L, poles):
    """The largest error of the true poles of A - LC, relative to each wanted pole (absolute for one at zero)."""
    true, poles = eigenvalues(decimals(A) - binary(L) @ decimals(C)), np.array(poles, dtype=complex)
    errors = np.abs(true - poles[:, None]) / np.where(poles == 0, 1, np.abs(poles))[:, None]
    return errors[linear_sum_assignment(errors)].max()


def peer_pole_errors(A, C, poles):
    """The same for python-control's two placements; infinite where one refuses."""
    import control

    errors = []
    for place in (control.place, control.place_varga):
        try:
            errors.append(pole_error(A, C, place(np.array(A).T, np.array(C).T, poles).T, poles))
        except Exception:  # they refuse in many ways
            errors.append(np.inf)
    return errors


def riccati_residual(case, P):
    """The residual of the filter equation, relative to the sum of its terms' Frobenius norms, at 512 bits."""
    from flint import arb, arb_mat, ctx

    def norm(matrix):
        return sum((entry * entry for entry in matrix.mid().entries()), arb(0)).sqrt()

    with ctx.workprec(512):
        A, C, Q, R = (arb_mat([[arb(repr(float(x))) for x in row] for row in case[key]]) for key in "ACQR")
        P = arb_mat(np.array(P).tolist())
        if case["discrete"]:
            cross = A * P * C.transpose()
            terms = [A * P * A.transpose(), -P, Q, -cross * (C * P * C.transpose() + R).inv() * cross.transpose()]
        else:
            terms = [A * P, P * A.transpose(), Q, -P * C.transpose() * R.inv() * C * P]
        return float(norm(sum(terms[1:], terms[0])) / sum(map(norm, terms)))
