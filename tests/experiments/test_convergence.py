import numpy as np
import pytest

import designkit as dk
from designkit.experiments.convergence import converge
from tests.examples import derivation, lag


@pytest.mark.parametrize("sample_time", [None, 0.01])
def test_the_error_of_the_lag_decays_at_its_pole_whatever_the_input(sample_time):
    still, moving = converge(dk.place_observer(lag(), [-50], sample_time=sample_time))
    assert still.states[:, 0] == pytest.approx(np.exp(-still.times))
    assert np.abs(moving.states - still.states).max() > 0.5
    for run in (still, moving):
        assert (run.states - run.estimates)[:, 0] == pytest.approx(np.exp(-50 * run.times))


def test_a_repeated_pole_gets_the_time_that_it_needs():
    run = converge(dk.run(derivation("cart_pole")).observer)[0]
    assert np.linalg.norm(run.states[-1] - run.estimates[-1]) < 0.02 * np.linalg.norm(run.states[0])
