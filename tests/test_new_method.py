"""A method from outside the package, with no constant gain, gets everything by one entry in the registry."""

import ctypes
import inspect
import json
import subprocess

import numpy as np
import pytest

import designkit as dk
from designkit import registry
from designkit.core.findings import step
from designkit.design.method import by_name, method
from designkit.design.setting import Setting
from designkit.program.graph.functions import is_finite
from designkit.program.graph.variables import member
from designkit.program.program import Program, estimate_member, innovation_member, status_member
from tests.examples import command, program

DESIGN = '[plant]\nA = 1\nC = 1\ndt = 0.1\n[observer]\nmethod = "mean"\nprior = 2\n'


def correct(code, reading, u):
    innovation = reading.innovation(code, code["estimate"].values())[0]
    code["innovation"][0] = innovation
    with code.when(is_finite(innovation)):
        code["count"][()] += 1
        code["estimate"][0] += innovation / code["count"][()]


class MeanObserver(dk.ObserverDesign):
    def __init__(self, plant, model, prior):
        super().__init__(plant, model)
        self.prior = prior

    def _checks(self):
        status = "proved" if self.plant.A.is_Identity else "refuted"
        return [dk.Check("state_is_constant", status, True, "The mean needs A = 1.")]

    def _steps(self):
        return [step("The gain falls", "It is one over the count.", [r"L_k = \frac{1}{k}"])]

    def _program(self, precision, time_step):
        variables = (estimate_member([0]), member("count", start=self.prior), innovation_member(1), status_member())
        return Program(precision, 0.1, variables, np.zeros(0), correct, predict=lambda code, u, interval: None)


@method("mean", "Running mean")
def mean_observer(plant: dk.Plant, prior: int = 0) -> MeanObserver:
    """The mean of the measurements so far.

    Parameters
    ----------
    prior : int
        For how many measurements the first estimate counts.
    """
    return MeanObserver(*Setting(plant, None).close(), prior)


@pytest.fixture(autouse=True)
def design(tmp_path, monkeypatch):
    monkeypatch.setitem(registry.OBSERVERS, "mean", by_name(mean_observer)["mean"])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mean.toml").write_text(DESIGN)
    return tmp_path / "mean.toml"


def test_it_is_checked_saved_and_rechecked(design):
    assert "state_is_constant: proved" in command("check", design).stdout
    assert dk.recheck(json.loads(command("check", design, "--json").stdout)).passed
    design.write_text(DESIGN.replace("A = 1", "A = 0.5"))
    assert command("check", design).exit_code == 1


def test_its_options_reach_the_file_and_the_schema(design):
    prior = json.loads(command("schema").stdout)["properties"]["observer"]["properties"]["prior"]
    assert prior == {"type": "integer", "description": "For how many measurements the first estimate counts."}
    design.write_text(DESIGN.replace("prior = 2", 'prior = "two"'))
    assert "observer.prior: expected a whole number" in command("check", design).stderr


def test_it_is_reported(design):
    assert command("report", design).exit_code == 0
    page = design.with_suffix(".html").read_text(encoding="utf-8")
    assert [each for each in ("Running mean", "The gain falls", "from a wrong start") if each not in page] == []


def test_it_is_simulated():
    observer = mean_observer(dk.Plant(1, C=1, dt=0.1))
    rms = dk.simulate(observer, duration=10, R=4, runs=2000, rivals=["kalman"])["observer"].rms[:, 0]
    assert rms[[4, 100]] == pytest.approx([1, 0.2], rel=0.05)  # 2/√k


def test_it_is_replayed(design):
    design.with_name("log.csv").write_text("t,y1\n0,3\n0.1,5\n0.2,2\n")
    assert command("replay", design, "log.csv").exit_code == 0
    assert np.loadtxt("log_estimates.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx([1, 2, 2])


def test_it_is_exported(design):
    assert command("export", design).exit_code == 0
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run([program("gcc"), *strict, "-shared", "-fPIC", "mean.c", "-o", "mean.so"], check=True)
    library, state, estimate = ctypes.CDLL(str(design.with_suffix(".so"))), (ctypes.c_double * 8)(), ctypes.c_double()
    library.mean_init(state, None)
    for y, expected in [(3, 1), (5, 2), (2, 2)]:
        library.mean_step(state, ctypes.byref(ctypes.c_double(y)), None, ctypes.byref(estimate))
        assert estimate.value == pytest.approx(expected)


def test_a_loop_or_a_range_that_nothing_proves_is_not_passed_in_silence():
    plant = {"A": 1, "B": "b", "C": 1, "dt": 0.1}
    design = {"parameters": {"b": {"value": 1, "range": [1, 2]}}, "plant": plant, "observer": {"method": "mean"}}
    assert "not proved over the range of `b`" in dk.run(design).warnings[0]
    assert dk.run(design | {"controller": {"method": "given", "K": 0.5}}).verdict == "fail"


def test_no_public_parameter_is_untyped():
    functions = [each for name in dk.__all__ if inspect.isfunction(each := getattr(dk, name))]
    parameters = [
        each for function in (*functions, dk.Plant) for each in inspect.signature(function).parameters.values()
    ]
    assert [each.name for each in parameters if str(each.annotation) in ("Any", "typing.Any")] == []
