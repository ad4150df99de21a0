import numpy as np

from designkit.methods.constrained.certificates import ellipsoids_contract, weights_contract, weights_converge

ONE = np.eye(1)


def test_the_rate_must_be_true_and_leave_room_for_rounding():
    assert weights_contract(0.5 * ONE, ONE, ONE, ONE, 0.6, cap=1000)
    assert not weights_contract(0.7 * ONE, ONE, ONE, ONE, 0.6, cap=1)
    assert not weights_contract(0.5 * ONE, ONE, ONE, ONE, 1 - 1e-14, cap=1000)
    assert not weights_contract(2 * ONE, ONE, -ONE, ONE, 0.6, cap=1)


def test_convergence_needs_independent_outputs():
    assert weights_converge(np.eye(2), np.eye(2), np.eye(2), 0.5)
    assert not weights_converge(np.ones((2, 2)), np.eye(2), np.eye(2), 1e-9)


def test_every_link_of_a_chain_is_checked():
    def holds(update, first, second):
        return ellipsoids_contract(0.5 * ONE, [update * ONE], ONE, [first * ONE, second * ONE])

    assert holds(1.5, 0.3, 0.7)
    assert not any([holds(1.5, 0.2, 0.7), holds(1.5, 0.3, 0.6), holds(2, 0.3, 1.3)])
