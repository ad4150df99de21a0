"""The same numbers, to the last bit, whoever does the work."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import designkit as dk
from tests.examples import crane, derivation


def results(executor):
    """Several chunks of each kind of work."""
    vehicle = dk.run(derivation("vehicle_gyro", observer={"sample_time": 0.01})).observer
    constrained = dk.constrained_observer(crane(), sample_time=0.01, bounds=1.5)
    sweeps = [
        dk.sweep(vehicle, {"C_r": np.arange(6e4, 7e4, 100), "V": np.arange(10, 100)}, executor=executor),
        dk.sweep(dk.kalman_observer(crane(), 1, 1), {"l": np.linspace(0.3, 0.5, 20)}, executor=executor),
    ]
    rivals = {"kalman": {}, "extended_kalman": {"parameters": ["l"]}}
    simulation = dk.simulate(
        constrained, duration=0.04, Q=0.1, R=1, inputs=lambda t: t, runs=4500, rivals=rivals, executor=executor
    )
    assert sweeps[0].singular.sum() == 90
    arrays = [column.filled().tobytes() for each in sweeps for column in each.columns.values()]
    return list(map(repr, sweeps)), arrays, simulation.to_dict(), [each.rms.tobytes() for each in simulation.values()]


@pytest.fixture(scope="module")
def alone():
    return results(None)


def test_a_process_pool(alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert results(pool) == alone


def test_threads(alone):
    with ThreadPoolExecutor(4) as pool:
        assert results(pool) == alone


def test_dask_on_loopback(alone):
    """The workers are threads, which start quickly. All that they exchange is still pickled and sent over TCP."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, processes=False, protocol="tcp", **local
        ) as cluster,
        cluster.get_client() as client,
    ):
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
        assert results(client.get_executor()) == alone
        with pytest.raises(dk.InputError, match="get_executor"):
            results(client)


def test_a_simulation_does_not_wait_until_its_executor_is_gone():
    with ThreadPoolExecutor(1) as pool:
        simulation = dk.simulate(dk.kalman_observer(crane(), 1, 1, sample_time=0.1), duration=1, executor=pool)
    assert simulation["observer"].rms.shape == (11, 4)
