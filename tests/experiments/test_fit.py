"""Fits, against values that are known by hand, from a textbook filter, or from publications."""

import json
import tomllib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
from typer.testing import CliRunner

import designkit as dk
from designkit.cli import app
from designkit.experiments.fitting.exact_steps import exact_steps
from designkit.experiments.fitting.recorded import resolution
from designkit.experiments.fitting.scoring import least_in_a_box
from tests import fit_cases as cases
from tests.fit_cases import RECORDINGS, lag_log

recorded = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the shared recordings are absent")

LAG = """\
# A lag, with a gain
title = "Lag <b>"

[parameters]
a = { value = 1, positive = true, unit = "1/s" }  # a guess
b = 1   # another

[plant]
equations = ["x' = -a*x + b*u"]
measurements = { y = "x" }

[observer]
method = "kalman"
sample_time = 0.1
Q_density = 1  # wild
R = 1

[fit]
parameters = ["a", "b"]
noise = true
starts = 1
"""


def lag(**tables):
    design = tomllib.loads(LAG)
    for name, keys in tables.items():
        design[name] = {key: value for key, value in (design.get(name, {}) | keys).items() if value is not None}
    return design


def filtered(**keys):
    return {"method": "extended_kalman", "initial_estimate": 0, "initial_covariance": 0.01} | keys


def values(found):
    return {name: entry.value for name, entry in found.parameters.items()}


def warned(found, words):
    return any(words in warning for warning in found.warnings)


def textbook_likelihood(log, a, b, q, r):
    x, P, total = 0.0, 0.01, 0.0
    for step, u, y in zip(np.diff(log.t, append=log.t.iloc[-1]), log.u, log.y, strict=True):
        if not np.isnan(y):
            total -= (np.log(2 * np.pi * (P + r)) + (y - x) ** 2 / (P + r)) / 2
            x, P = x + P / (P + r) * (y - x), P * r / (P + r)
        F = np.exp(-a * step)
        x, P = F * x + (1 - F) * b / a * u, F * F * P + q * (1 - F * F) / (2 * a)
    return total


@pytest.mark.parametrize("jitter", [0, 0.03])
def test_it_finds_the_optimum_of_a_textbook_filter_through_gaps_and_on_an_uneven_clock(jitter):
    log = lag_log(1, rows=120, jitter=jitter).drop(range(42, 49)).reset_index(drop=True)
    log.loc[60:65, "y"] = np.nan
    found = dk.fit(lag(observer=filtered()), log)
    ours = [*values(found).values(), found.noise["Q_density"]["x"].value, found.noise["R"]["y"].value]
    theirs = scipy.optimize.minimize(lambda z: -textbook_likelihood(log, *np.exp(z)), np.log(ours) + 0.1)
    assert found.converged
    assert found.log_likelihood == pytest.approx(-theirs.fun, abs=1e-3)
    assert ours == pytest.approx(np.exp(theirs.x), rel=2e-3)


def test_a_variance_from_a_wide_start_is_the_sample_variance():
    design = {"plant": {"A": 1, "C": 1, "dt": 1}, "observer": {"method": "kalman", "Q": 0, "R": 1}}
    found = dk.fit(design, pd.DataFrame({"y1": [1001, 1003, 1005, 1007]}), noise=True)
    assert found.noise["R"]["y1"].value == pytest.approx(20 / 3, rel=1e-3)


@pytest.mark.parametrize(("rows", "is_rough"), [(20, True), (800, False)])
def test_a_variance_from_few_readings_is_called_rough(rows, is_rough):
    """Its relative standard error is sqrt(2 / rows): 32% and 5%."""
    design = {"plant": {"A": 1, "C": 1, "dt": 1}, "observer": {"method": "kalman", "Q": 0, "R": 1}}
    found = dk.fit(design, pd.DataFrame({"y1": np.random.default_rng(0).normal(size=rows)}), noise=True)
    assert any("only roughly" in note for note in found.notes) == is_rough


def still(observer, **tables):
    plant = {"equations": ["x[k+1] = x[k]"], "inputs": ["u"], "measurements": {"y": "x[k] + u[k]"}, "dt": 1}
    known = {"method": "extended_kalman", "Q": 0, "initial_estimate": 0, "initial_covariance": 0}
    return {"plant": plant, "observer": known | observer} | tables


def test_a_variance_that_follows_the_signals_gets_a_factor():
    log = pd.DataFrame({"u": [0, 1, 2, 3], "y": [1.01, -1.02, 7.03, -7.04]})
    found = dk.fit(still({"R": "1 + u**2"}), log, noise=True, starts=1)
    factor = np.mean((log.y - log.u) ** 2 / (1 + log.u**2))
    assert found.noise["R_factor"]["y"].value == pytest.approx(factor, rel=1e-3)
    again = dk.fit(found.design, log, noise=True, starts=1)
    assert again.noise["R_factor"]["y"].value == pytest.approx(1, rel=1e-3)


def test_a_variance_that_a_fitted_parameter_sets_is_reported_and_keeps_its_expression():
    log = pd.DataFrame({"u": 0, "y": [1.01, -2.02, 3.03, -4.04]})
    design = still({"R": "s**2"}, parameters={"s": 1})
    found = dk.fit(design, log, parameters=["s"], noise=True, starts=1, ranges=3)
    s, variance = found.parameters["s"], found.noise["R"]["y"]
    assert variance == pytest.approx((np.mean(log.y**2), 2 * s.value * s.std, 1), rel=1e-3)
    assert found.design["observer"]["R"] == "s**2"
    assert warned(found, "made no range")


def test_the_fitted_design_keeps_a_schedules_range_and_no_stale_cross_covariance():
    observer = {"Q_density": None, "Q": 1, "N": 0.5}
    design = lag(parameters={"a": {"value": 1, "range": [0.5, 5]}}, observer=observer, deployment={"schedule": ["a"]})
    found = dk.fit(design, lag_log(0, 100), ranges=3)
    assert list(found.ranges) == ["b"]
    assert found.design["parameters"]["a"]["range"] == [0.5, 5]
    assert found.design["observer"]["N"] == [[0]]


def test_what_the_fit_keeps_or_leaves_out_is_named():
    design = still({"R": 1, "input_noise": 0.1})
    design["plant"]["sensor_range"] = {"y": [-4, 4]}
    found = dk.fit(design, pd.DataFrame({"u": 0, "y": [1.01, -2.02, 3.03, 4, 4]}), noise=True, starts=1)
    assert any("`input_noise` was kept" in note for note in found.notes)
    assert any("2 saturated readings" in note for note in found.notes)


def test_a_start_without_a_slope_is_blamed_on_a_key_that_the_design_can_have():
    plant = dk.Plant.from_equations("x' = -a*sqrt(x) + u", {"y": "x"}, parameters={"a": 1})
    with pytest.raises(dk.InputError, match=r"^plant\.operating_point"):
        dk.fit(plant, lag_log(0, 20), parameters=["a"])


def test_a_matrix_keeps_the_comments_between_its_rows(tmp_path):
    rows = "R = [  # volts\n  [1, 0],  # first\n  [0, 1],  # second\n]"
    design = LAG.replace('{ y = "x" }', '{ y = "x", z = "x" }').replace("R = 1", rows)
    (tmp_path / "lag.toml").write_text(design, encoding="utf-8")
    log = lag_log(0, 100).assign(z=lambda log: log.x_true + np.random.default_rng(1).normal(0, 0.3, 100))
    found = dk.fit(tmp_path / "lag.toml", log, validate=log.assign(y=np.nan, z=np.nan))
    written = found.write(tmp_path / "fitted.toml")[0].read_text(encoding="utf-8")
    assert written.count("#") == design.count("#")
    variances = [entry.value for entry in found.noise["R"].values()]
    assert tomllib.loads(written)["observer"]["R"] == pytest.approx(np.diag(variances), rel=1e-6)
    assert warned(found, "no reading to score")


def test_a_regression_has_the_values_and_at_least_the_errors_of_least_squares():
    generator = np.random.default_rng(0)
    u = generator.normal(size=400)
    design = {
        "parameters": {"g": 1, "c": 0},
        "plant": {"dt": 1, "equations": ["x[k+1] = 0"], "measurements": {"y": "x[k] + g*u[k] + c"}},
        "observer": filtered(Q=0, R=1, initial_covariance=0),
        "fit": {"parameters": ["g", "c"], "noise": True, "starts": 1},
    }
    columns, ratios = np.column_stack([u, np.ones(400)]), []
    for noise in (generator.normal(size=400), np.repeat(generator.normal(size=40), 10)):
        y = 3 * u + 5 + noise
        found = dk.fit(design, pd.DataFrame({"u": u, "y": y}))
        solution, squares = np.linalg.lstsq(columns, y)[:2]
        assert list(values(found).values()) == pytest.approx(solution, abs=1e-4)
        ratios.append(found.parameters["c"].std / np.sqrt(squares[0] / 400 * np.linalg.inv(columns.T @ columns)[1, 1]))
    assert 0.999 < ratios[0] < 1.4
    assert ratios[1] == pytest.approx(np.sqrt(10), rel=0.35)  # only one row in ten is news


def test_several_logs_are_experiments_with_their_own_starts_and_others_are_merged():
    logs = [lag_log(1, start=4), lag_log(2, start=-3)]
    design = lag(observer=filtered(initial_covariance=0), fit={"initial": ["x"]})
    found = dk.fit(design, logs)
    assert [starts["x"].value for starts in found.initial] == pytest.approx([4, -3], abs=0.15)
    split = dk.fit(design, [logs[0], logs[1][["t", "u"]], logs[1][["t", "y"]]])
    assert split.log_likelihood == pytest.approx(found.log_likelihood)


@pytest.mark.parametrize("criterion", ["likelihood", "simulation"])
def test_a_design_without_noise_is_fitted_and_keeps_its_observer(criterion):
    placed = {"method": "place", "poles": [-5], "Q_density": None, "R": None, "sample_time": None}
    found = dk.fit(lag(observer=placed, fit={"criterion": criterion, "noise": None}), lag_log(3, start=20))
    assert values(found) == pytest.approx({"a": 2, "b": 3}, rel=0.1)
    assert dk.run(found.design).observer.gain_value[0, 0] == pytest.approx(5 - found.parameters["a"].value)
    assert warned(found, "free run are far from white") == (criterion == "simulation")


def test_a_delay_a_derived_parameter_and_an_estimated_one():
    log = lag_log(4).assign(u=lambda log: log.u.shift(-2), y=lambda log: log.y.shift(1)).dropna()
    design = lag(
        parameters={"a": "1/tau", "tau": {"value": 1, "positive": True}},
        plant={"input_delay": 0.2, "output_delay": 0.1, "unknown_parameters": ["b"]},
        observer=filtered(initial_covariance={"x": 1}, Q_density={"x": 1}),
        fit={"parameters": ["tau", "b"], "skip": 5},
    )
    found = dk.fit(design, log)
    assert values(found) == pytest.approx({"tau": 0.5, "b": 3}, rel=0.1)
    assert found.parameters["b"].std < 0.2


def test_the_gate_keeps_outliers_out_of_the_noise():
    log = lag_log(5)
    log.loc[[50, 120, 121, 250], "y"] += 8
    found = dk.fit(lag(observer=filtered(gate=4)), log)
    assert found.noise["R"]["y"].value == pytest.approx(0.0025, rel=0.3)
    assert "The gate rejected 4 readings of the DataFrame." in found.notes


def test_saturated_readings_count_as_missing():
    log = lag_log(6)
    found = dk.fit(lag(plant={"sensor_range": {"y": [-9, 1]}}), log.assign(y=log.y.clip(None, 1)))
    assert values(found) == values(dk.fit(lag(), log.assign(y=log.y.where(log.y < 1))))


def test_what_the_equations_cannot_tell_apart_is_named_and_held():
    design = lag(parameters={"c": 2}, plant={"measurements": {"y": "c*x"}}, fit={"parameters": ["a", "b", "c"]})
    found = dk.fit(design, lag_log(1), ranges=3)
    assert warned(found, "cannot tell `b`, `c` and `Q_density of x` apart")
    assert found.parameters["c"] == (2, None, 2)
    assert found.parameters["b"][:2] == (pytest.approx(1.5, rel=0.1), None)
    assert list(found.ranges) == ["a"]


def test_what_only_the_given_start_determines_is_named_and_not_held():
    observer, plant = filtered(initial_estimate=5, initial_covariance=0), {"measurements": {"y": "c*x"}}
    design = lag(parameters={"c": 2}, plant=plant, observer=observer, fit={"parameters": ["a", "b", "c"]})
    found = dk.fit(design, lag_log(1, start=5))
    assert warned(found, "The equations alone do not determine `b` and `c`")
    assert found.parameters["c"].value == pytest.approx(1, rel=0.05)


def test_what_the_log_does_not_excite_is_named():
    found = dk.fit(lag(), lag_log(1, start=5, size=0))
    assert warned(found, "does not excite `b`")
    assert found.parameters["b"] == (1, None, 1)
    offset = lag(parameters={"c": 1}, plant={"equations": ["x' = -a*x + b*u + c"]}, fit={"parameters": ["a", "b", "c"]})
    assert warned(dk.fit(offset, lag_log(1, start=5, size=0).assign(u=1)), "does not tell `b` and `c` apart")


def test_a_bound_and_a_vanishing_variance_are_named():
    bounded = dk.fit(lag(parameters={"a": {"value": 1, "range": [0.5, 1.5]}}), lag_log(1))
    assert bounded.parameters["a"][:2] == (pytest.approx(1.5), None)
    assert warned(bounded, "`a` is at its bound, 1.5")
    alternating = lag_log(1, q=0, r=0).assign(y=lambda log: log.y + 0.05 * (-1) ** log.index)
    quiet = dk.fit(lag(), alternating)
    assert quiet.converged
    assert warned(quiet, "`Q_density of x` has run down to its floor")


def test_a_search_that_is_cut_short_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr("designkit.experiments.fitting.solving._ROUNDS", 1)
    monkeypatch.setattr("designkit.experiments.fitting.solving._ITERATIONS", 1)
    ran = command(tmp_path, "--json")
    assert ran.exit_code == 1
    assert json.loads(ran.stdout)["converged"] is False
    assert "did not converge" in ran.stdout


def test_a_first_guess_that_blows_up_gets_advice():
    design = lag(plant={"equations": ["x' = a*x^2 + 1 + b*u"]}, observer=filtered(), fit={"criterion": "simulation"})
    with pytest.raises(dk.InputError, match=r"blows up or leaves its domain, at t = \d.*Check the signs"):
        dk.fit(design, lag_log(1, rows=60))


def test_validation_says_when_nothing_was_held_out_and_when_a_log_disagrees():
    assert warned(dk.fit(lag(), lag_log(1)), "Nothing was held out")
    assert warned(dk.fit(lag(), lag_log(1), validate=lag_log(1)), "is not held out")
    found = dk.fit(lag(observer=filtered()), lag_log(1), validate=[lag_log(2), lag_log(3, a=0.7)])
    assert [warning.partition(":")[0] for warning in found.warnings] == ["DataFrame 3 disagrees with the fit"]
    a, b = values(found).values()
    run = lag_log(2, a=a, b=b, q=0, r=0)
    assert found.validation[0].free_run["y"] == pytest.approx(np.sqrt(np.mean((run.y - lag_log(2).y) ** 2)))
    assert found.validation[0].nis == pytest.approx(1, abs=0.25)


def test_a_free_run_starts_where_its_log_does_and_says_so():
    found = dk.fit(lag(observer=filtered()), lag_log(1), validate=[lag_log(2), lag_log(2, start=3)])
    assert found.validation[1].free_run["y"] == pytest.approx(found.validation[0].free_run["y"], rel=0.05)
    start, rough = found.notes
    assert start == "On DataFrame 3, the free run starts from the state that the first rows suggest."
    assert rough.startswith("The log gives `Q_density of x` only roughly.")


def test_a_log_without_noise_gives_the_exact_values():
    found = dk.fit(lag(), lag_log(1, rows=60, q=0, r=0, jitter=0.02), criterion="simulation")
    assert values(found) == pytest.approx({"a": 2, "b": 3}, rel=1e-8)
    assert not warned(found, "Runge-Kutta")


def test_starts_give_the_same_fit_in_other_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        there = dk.fit(lag(), lag_log(1, rows=60), starts=2, executor=executor)
    assert there.to_dict() == dk.fit(lag(), lag_log(1, rows=60), starts=2).to_dict()


def command(folder, *options, design=LAG):
    (folder / "lag.toml").write_text(design, encoding="utf-8")
    lag_log(1).to_csv(folder / "log.csv", index=False)
    return CliRunner().invoke(app, ["fit", str(folder / "lag.toml"), str(folder / "log.csv"), *map(str, options)])


def test_the_fitted_file_keeps_its_comments_and_is_proved_over_its_ranges(tmp_path):
    ran = command(tmp_path, "-o", tmp_path / "fitted.toml", "--json", design=LAG + "ranges = 3\n")
    found, written = json.loads(ran.stdout), (tmp_path / "fitted.toml").read_text(encoding="utf-8")
    assert len(written.splitlines()) == len(LAG.splitlines()) + 1
    assert all(comment in written for comment in ("# A lag, with a gain", "# a guess", "# another", "# wild"))
    table = tomllib.loads(written)
    for name, entry in found["parameters"].items():
        expected = entry["value"] + 3 * entry["std"] * np.array([-1, 1])
        assert table["parameters"][name]["range"] == pytest.approx(expected, rel=1e-6)
    assert table["observer"]["R"] == pytest.approx(found["noise"]["R"]["y"]["value"], rel=1e-6)
    result = dk.run(tmp_path / "fitted.toml")
    assert result.verdict == "pass"
    assert result.checks["stable_over_ranges"].status == "proved"
    assert written.count("a statistical range") == 2
    assert "statistical" in CliRunner().invoke(app, ["check", str(tmp_path / "fitted.toml")]).stdout


@pytest.mark.parametrize(
    "noise",
    [
        {"Q": [1, 0], "R_density": 1, "Q_density": None, "R": None},
        {"Q_density": {"w": "b"}, "R": {"y": 1}, "initial_estimate": "[0 0]"},
        {"Q_density": "[1 0.5; 0.5 1]", "initial_estimate": [0, 0]},
        {"Q_density": None, "R": None, "initial_estimate": None},
    ],
)
def test_the_written_design_has_the_likelihood_of_the_fit(noise, tmp_path):
    plant = {"equations": ["x' = -a*x + w + b*u", "w' = -5*w"]}
    design = lag(plant=plant, observer=filtered(**noise), fit={"parameters": ["a"], "initial": ["x"]})
    log = lag_log(1, rows=100, start=1)
    found = dk.fit(design, log)
    found.write(tmp_path / "fitted.toml")
    track = dk.run(tmp_path / "fitted.toml").observer.start().run(log[["y"]], log[["u"]])
    assert track.log_likelihood == pytest.approx(found.log_likelihood, abs=1e-3)


def test_a_fitted_file_in_another_folder_still_finds_its_tables(tmp_path):
    (tmp_path / "f.csv").write_text("x,y\n-99,-99\n99,99\n")
    design = LAG.replace('{ y = "x" }', '{ y = "f(x)" }\ntables = { f = { file = "f.csv", x = "x", y = "y" } }')
    assert command(tmp_path, "-o", tmp_path / "out" / "fitted.toml", design=design).exit_code == 0
    assert dk.run(tmp_path / "out" / "fitted.toml").verdict == "pass"


def test_no_input_is_replaced(tmp_path):
    ran = command(tmp_path, "-o", tmp_path / "lag.toml", "--report", tmp_path / "fit.md")
    assert ran.exit_code == 2
    assert "would replace the input" in ran.stderr
    assert (tmp_path / "lag.toml").read_text(encoding="utf-8") == LAG
    assert not (tmp_path / "fit.md").exists()


def test_the_report_has_the_values_and_the_plots(tmp_path):
    assert command(tmp_path, "--report", tmp_path / "fit.html").exit_code == 0
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("First guess", "free run", "Nothing was held out", "Lag &lt;b&gt;"))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"fit": {"parameters": ["A"]}}, "fit.parameters: `A` is not known. Did you mean `a`"),
        ({"fit": {"parameters": None, "noise": None}}, "fit: names nothing to fit"),
        ({"fit": {"ranges": True}}, "fit.ranges: expected a number"),
        ({"fit": {"skip": 299}}, "has 1 reading to score"),
        ({"parameters": {"b": {"positive": True}}}, "`b` needs a `value`"),
        ({"parameters": {"b": "2*a"}}, "`b` is defined from `a`"),
        ({"parameters": {"w": 1}, "fit": {"parameters": ["w"]}}, "`w` is not in the equations"),
        ({"plant": {"input_delay": "b"}}, "`b` sets a delay"),
        ({"observer": {"R": -1}}, "observer.R: is not positive"),
    ],
)
def test_bad_input_is_named(tables, message):
    with pytest.raises(dk.InputError, match=message):
        dk.fit(lag(**tables), lag_log(1))


def test_exact_steps_agree_with_the_matrix_exponential_however_stiff():
    A, W = np.array([[-1e4, 1e3], [2.0, -1.0]]), np.array([[2.0, 1.0], [1.0, 3.0]])
    found = {name: stack[0] for name, stack in exact_steps(A[None], W[None], 0.5).items()}
    Phi, inverse = scipy.linalg.expm(A * 0.5), np.linalg.inv(A)
    steady = scipy.linalg.solve_continuous_lyapunov(A, -W)
    Psi = inverse @ (Phi - np.eye(2))
    expected = [Phi - np.eye(2), Psi, inverse @ (Psi - 0.5 * np.eye(2)), steady - Phi @ steady @ Phi.T]
    for ours, theirs in zip(found.values(), expected, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_bounded_step_agrees_with_scipy(seed):
    generator = np.random.default_rng(seed)
    M, target, (low, high) = generator.normal(size=(7, 5)), 3 * generator.normal(size=7), generator.random((2, 5))
    expected = scipy.optimize.lsq_linear(M, target, (-low, high), method="bvls").x
    assert least_in_a_box(M.T @ M, -M.T @ target, -low, high) == pytest.approx(expected, abs=1e-9)


def test_the_resolution_is_that_of_a_grid_and_not_of_a_ramp():
    assert resolution(np.array([0.25, 1.0, np.nan, 0.7])) == pytest.approx(0.15)
    assert resolution(np.arange(9) + np.random.default_rng(0).normal(0, 1e-3, 9)) < 1e-8


@recorded
@pytest.mark.parametrize(("q", "r", "start"), [(1, 1, 1e12), (1e7, 1e-3, 1e12), (1, 1, None)])
def test_the_nile(q, r, start):
    design = cases.scaled(cases.NILE, {"q": q, "r": r})
    design["observer"]["initial_covariance"] = start
    found = dk.fit(design, RECORDINGS / "nile.csv", starts=1, skip=int(bool(start)))
    assert values(found) == pytest.approx({"q": 1469.1, "r": 15099}, rel=0.002)
    assert found.log_likelihood == pytest.approx(-632.5456, abs=1e-3)


@recorded
def test_the_building():
    found = dk.fit(cases.ARMADILLO, RECORDINGS / "armadillo.csv", starts=1)
    assert found.log_likelihood == pytest.approx(331.057569, abs=1e-4)
    assert values(found) == pytest.approx(cases.PYSIP, rel=0.005)
    assert found.initial[0]["Tw"].value == pytest.approx(26.5945, abs=1e-3)


@recorded
def test_the_heater():
    names = ["Ua", "Ub", "CH", "CS", "q", "r"]
    found = dk.fit(cases.TCLAB, cases.heater("sine"), validate=cases.heater("step"), parameters=names, starts=1)
    assert warned(found, "cannot tell `Ub`, `CH`, `CS` and `q` apart")
    assert found.log_likelihood == pytest.approx(723.699, abs=1e-3)
    assert found.validation[0].free_run["T1"] <= 0.72
    assert found.validation[0].nis == pytest.approx(0.93, abs=0.01)


def test_further_starts_find_a_twin_of_the_optimum():
    design = lag(plant={"equations": ["x' = -(a - 3)^2*x + b*u"]}, fit={"starts": 6})
    found = dk.fit(design, lag_log(1, a=2.25, rows=100))
    assert found.parameters["a"].value == pytest.approx(1.5, rel=0.05)
    assert warned(found, "The starts disagree: another optimum, with `a` = 4.")


@recorded
def test_the_positioning_stage():
    found = dk.fit(cases.EMPS, RECORDINGS / "emps_fit.csv")
    assert found.parameters["M"][:2] == (pytest.approx(95.1089, rel=0.005), pytest.approx(0.22, rel=0.1))
    assert [values(found)[name] for name in ("Fv", "Fc")] == pytest.approx([203.5034, 20.3935], rel=0.03)
    assert [warning[:19] for warning in found.warnings] == ["`r` is at its floor", "Nothing was held ou"]


@recorded
def test_the_tanks_have_a_scaling_symmetry():
    found = dk.fit(cases.TANKS_A, RECORDINGS / "tanks_fit.csv", starts=1)
    assert warned(found, "The equations cannot tell `k1`, `k2` and `k4` apart")
