"""Gains from linear matrix inequalities, and the check `converges_in_region` for any gain."""

import copy
import json

import clarabel
import numpy as np
import pytest

import designkit as dk
from designkit.experiments.envelope import errors_under_envelope
from tests.examples import HOSTILE, derivation

ID = "converges_in_region"
PENDULUM = {"equations": ["theta'' = -theta' - 25*sin(theta)"], "measurements": {"gyro": "theta'"}}
PLACED = {"method": "place", "poles": [-8, -9], "model": "nonlinear"}


def pendulum(reach, observer=PLACED, **region):
    return {"plant": PENDULUM | {"region": {"theta": [-reach, reach], **region}}, "observer": observer}


def lmi(rate, **keys):
    return {"method": "lmi", "decay_rate": rate, **keys}


def scalar(equation, ends, output="x", **keys):
    plant = {"equations": [equation], "measurements": {"y": output}, "operating_point": {"x": 1}, "region": {"x": ends}}
    return {"plant": plant | keys, "observer": {"method": "given", "L": 5, "model": "nonlinear"}}


@pytest.mark.parametrize(
    ("design", "rate", "largest"),
    [
        (derivation("flexible_joint"), 5, 17),
        (derivation("flexible_joint", observer={"decay_rate": 10}), 10, 91),
        (pendulum(1, lmi(5)), 5, 14),
        (derivation("vehicle_varying"), 8, 18),
        (derivation("vehicle_varying", observer={"sample_time": 0.01, "form": "current"}), 8, 0.18),
        (derivation("flexible_joint", observer={"sample_time": 1e-7}), 5, 17e-7),
    ],
)
def test_the_rate_is_met_with_a_small_gain(design, rate, largest):
    result = dk.run(design)
    assert result.verdict == "pass" and not result.warnings
    assert rate <= result.checks[ID].evidence["rate"] < 1.05 * rate
    assert np.abs(result.observer.gain_value).max() < largest


def test_a_reader_can_check_the_saved_matrix():
    saved = dk.run(pendulum(1, lmi(5))).to_dict()
    L, P = (np.array(saved["matrices"][name]["value"]) for name in ("L", "lyapunov"))
    for theta in np.linspace(-1, 1, 21):
        M = np.array([[0, 1], [-25 * np.cos(theta), -1]]) - L @ [[0, 1]]
        assert np.linalg.eigvalsh(M.T @ P + P @ M + 10 * P).max() < 0


@pytest.mark.parametrize("timing", [{}, {"sample_time": 0.1}, {"sample_time": 0.1, "form": "current"}], ids=str)
def test_the_least_noise_bound_of_one_linear_model_is_the_kalman_filter(timing):
    plant = dk.Plant("[0 1; -2 -3]", C="[1 0]")
    ours, kalman = dk.lmi_observer(plant, Q=3, R=0.1, **timing), dk.kalman_observer(plant, 3, 0.1, **timing)
    assert ours.gain_value == pytest.approx(kalman.gain_value, rel=2e-3)
    if "form" not in timing:
        assert ours.summary()["noise_bound"] == pytest.approx(np.trace(kalman.other_matrices()["P"]), rel=2e-3)


def test_an_infeasible_rate_says_so_with_the_best_one():
    observer = dk.lmi_observer(dk.Plant("[-1 0; 0 -2]", C="[1 0]"), 3)
    check = observer.verify()[ID]
    assert not observer.verify().passed and "infeasible" in check.statement
    assert 1.9 < check.evidence["best_rate"] <= 2
    assert 1.9 < dk.lmi_observer(observer.plant, 1e5).verify()[ID].evidence["best_rate"] <= 2
    assert dk.run(pendulum(2, lmi(5))).checks[ID].evidence["best_rate"] is None


@pytest.mark.parametrize("timing", [{}, {"sample_time": 0.01}, {"sample_time": 0.01, "measure_every": 2}], ids=str)
def test_a_region_past_the_horizontal_is_refuted_and_a_part_is_proved(timing):
    result = dk.run(pendulum(2, PLACED | timing, theta_dot=[-5, 5]))
    evidence = result.checks[ID].evidence
    assert (result.verdict, result.checks[ID].status) == ("fail", "refuted")
    assert np.cos(evidence["at"]["theta"]) < 0 and "lyapunov" not in result.to_dict()["matrices"]
    assert 1 < evidence["proved_within"]["theta"][1] < np.pi / 2


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (scalar("x' = -sign(x)", [-1, 2]), "may jump"),
        (scalar("x' = -x", [-1, 2], "atan2(x, -1) + 9*x"), "may jump"),
        (scalar("x' = -sqrt(x)", [0, 2]), "no bound"),
        (scalar("x' = -exp(x)", [-600, 600]), "too large"),
        (pendulum(1, PLACED | {"sample_time": 0.01}), "bound `theta_dot`"),
        (
            pendulum(
                1,
                {
                    "method": "kalman",
                    "Q": 1,
                    "R": 1,
                    "N": [0.1, 0.1],
                    "model": "nonlinear",
                    "sample_time": 0.01,
                    "form": "current",
                },
            ),
            "cross covariance",
        ),
    ],
)
def test_without_a_proof_it_is_undecided_and_says_why(design, words):
    result = dk.run(design)
    assert (result.verdict, result.checks[ID].status) == ("fail", "undecided")
    assert words in result.checks[ID].statement


def test_a_jump_outside_the_region_and_a_narrow_segment_of_a_table_are_seen_as_they_are():
    assert dk.run(scalar("x' = -sign(x)", [0.5, 2])).checks[ID].evidence["rate"] == pytest.approx(5, rel=1e-3)
    table = {"t": {"x": [0, 0.30001, 0.30002, 2], "y": [0, 0.3, 0.29999, 2]}}
    assert dk.run(scalar("x' = 0*x", [0, 2], "t(x)", tables=table)).checks[ID].status != "proved"
    assert dk.run(scalar("x' = 0*x", [0.4, 2], "t(x)", tables=table)).checks[ID].status == "proved"


@pytest.mark.parametrize(
    ("design", "key", "words"),
    [
        (scalar("x' = -x", [2, 1]), "plant.region.x", "low end"),
        (pendulum(1, thetta=[0, 1]), "plant.region.thetta", "Did you mean"),
        (scalar("x' = -sqrt(x)", [-1, 2]), "plant.region", "sqrt(x) has no value at `x` = -1"),
        (scalar("x' = 1/(x - 0.3)", [0, 2.1]), "plant.region", "between"),
        (scalar("x' = -tan(x)", [0, 2]), "plant.region", "tan(x)"),
        (scalar("x' = -x", [0, 2], "log(x)") | {"observer": lmi(1)}, "plant.region", "log(x) has no value at `x` = 0"),
        (pendulum(1, {"method": "lmi"}), "observer.decay_rate", "missing"),
        (pendulum(1, lmi(-1)), "observer.decay_rate", "zero"),
        (pendulum(1, lmi(1, Q=1)), "observer.R", "missing"),
    ],
)
def test_bad_input_names_its_key(design, key, words):
    with pytest.raises(dk.InputError) as raised:
        dk.run(design)
    assert raised.value.key == key and words in raised.value.cause


def test_a_region_and_a_varying_range_together():
    design = pendulum(1, lmi(3)) | {"parameters": {"k": {"value": 25, "range": [20, 30], "varying": True}}}
    design["plant"]["equations"] = ["theta'' = -theta' - k*sin(theta)"]
    result = dk.run(design)
    assert result.verdict == "pass" and result.checks["stable_while_varying"].status == "proved"
    assert result.checks[ID].evidence["ranges"] == {"k": [20, 30]}


def test_many_terms_meet_the_budget():
    equations = [f"x{i}' = -x{i} + " + " + ".join(f"0.05*sin(x{j} + {i})" for j in range(5)) for i in range(5)]
    plant = dk.Plant.from_equations(equations, {f"y{i}": f"x{i}" for i in range(4)}, budget=200)
    certificate = dk.lmi_observer(plant, 0.3).convergence.certificate
    assert [(len(piece.F.spokes), piece.cornered) for piece in certificate.enclosure.pieces] == [(25, 4)]
    assert certificate.rate >= 0.3 and certificate.remainder > 0


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    equations = [f"a' = b/{scale}", f"b' = -b - 25*{scale}*sin(a)"]
    plant = dk.Plant.from_equations(equations, {"y": "1000*b"}, region={"a": (-1, 1)})
    assert dk.lmi_observer(plant, 5).verify().passed
    rate = dk.place_observer(plant, [-8, -9], model="nonlinear").verify()[ID].evidence["rate"]
    assert rate == pytest.approx(dk.run(pendulum(1)).checks[ID].evidence["rate"], rel=0.05)


def test_a_stiff_plant_is_proved_with_many_steps_in_a_sample():
    equations = ["0.0001*i' = u - i - 0.1*w", "w' = 10*i - w - 20*sin(q)", "q' = w"]
    region = {"q": (-1, 1), "w": (-5, 5), "i": (-3, 3), "u": (-3, 3)}
    observer = dk.lmi_observer(dk.Plant.from_equations(equations, {"y": "w"}, region=region), 3, sample_time=0.01)
    assert observer.verify().passed and "integrator's own error" in observer.verify()[ID].statement


@pytest.mark.parametrize(
    "design", [derivation("battery"), derivation("vehicle_varying"), pendulum(1), pendulum(2)], ids=range(4)
)
def test_a_recheck_needs_no_solver(design, monkeypatch):
    saved = json.loads(json.dumps(dk.run(design).to_dict()))
    monkeypatch.delattr(clarabel, "DefaultSolver")
    checks = dk.recheck(saved)
    assert checks["record_intact"].status == "proved" and checks.passed == (saved["verdict"] == "pass")


@pytest.mark.parametrize("observer", [PLACED, lmi(5)], ids=["placed", "lmi"])
def test_a_recheck_takes_no_matrix_on_trust(observer):
    saved = dk.run(pendulum(1, observer)).to_dict()
    P = np.array(saved["matrices"]["lyapunov"]["value"])
    for wrong in (np.eye(2), -P, np.triu(P), 0 * P):
        changed = copy.deepcopy(saved)
        changed["matrices"]["lyapunov"]["value"] = wrong.tolist()
        checks = dk.recheck(changed)
        assert (checks["record_intact"].status, checks[ID].status) == ("refuted", "undecided")


@pytest.mark.parametrize("design", [derivation("battery"), derivation("vehicle_varying"), pendulum(1)], ids=range(3))
def test_runs_from_the_covered_errors_stay_in_the_region_and_under_the_envelope(design):
    observer = dk.run(design).observer
    envelope = errors_under_envelope(observer.convergence.certificate, observer.gain_value)
    assert np.isfinite(envelope.errors[:10]).all()
    assert np.nanmax(envelope.errors / envelope.bound[:, None]) <= 1


def test_the_report_shows_the_proof_and_keeps_names_as_text(tmp_path):
    design = derivation("vehicle_varying", plant={"states": [HOSTILE, "r"]})
    for name, each in (("r.html", design), ("r.md", derivation("battery"))):
        dk.write_report(dk.run(each), tmp_path / name)
        page = (tmp_path / name).read_text(encoding="utf-8")
        assert all(part in page for part in ("Bound the Jacobians", "Check the inequality", "proved envelope"))
        assert "<script>document" not in page


def test_only_what_is_local_is_called_so():
    local = dk.run({"plant": PENDULUM, "observer": PLACED})
    assert ID not in local.checks and "near the operating point" in local.warnings[0]
    assert dk.run(pendulum(1)).warnings == []
    checks = dk.run(pendulum(2, lmi(5, model="linear"))).checks
    assert ID not in checks and "only near" in checks["converges_near_the_point"].statement
    loop = pendulum(1) | {"controller": {"method": "place", "poles": [-3, -4]}}
    loop["plant"]["equations"] = ["theta'' = -theta' - 25*sin(theta) + u"]
    assert any("observer alone" in each for each in dk.run(loop).warnings)


@pytest.mark.parametrize("observer", [lmi(5), {"method": "place", "poles": [-5], "model": "nonlinear"}])
def test_a_sample_time_with_a_range_is_not_proved(observer):
    design = scalar("x' = x", [-2, 2]) | {"observer": observer | {"sample_time": "T"}}
    result = dk.run(design | {"parameters": {"T": {"value": 0.01, "range": [0.01, 1]}}})
    assert result.checks[ID].status == "undecided" and "sample time" in result.checks[ID].statement


@pytest.mark.parametrize(("speed", "rate"), [(1000, 0.01), (1, 1e-5)])
def test_a_slow_rate_on_a_fast_plant(speed, rate):
    observer = dk.lmi_observer(dk.Plant.from_equations(f"x' = {speed}*sin(x)", {"y": "x"}), rate)
    assert observer.verify().passed and speed + rate <= observer.gain_value[0, 0] < 1.1 * speed


def test_a_failed_design_gives_the_region_that_would_do():
    result = dk.run(pendulum(2, lmi(5)))
    assert 1 < result.checks[ID].evidence["proved_within"]["theta"][1] < np.pi / 2
    assert dk.recheck(result.to_dict())["record_intact"].status == "proved"


def test_what_the_running_observer_leaves_out_is_told():
    ranged = scalar("x' = a*sin(x)", [-2, 2]) | {"parameters": {"a": {"value": 1, "range": [0.5, 3]}}}
    assert "hold the given values" in " ".join(dk.run(ranged).warnings)
    assert "not over `plant.region`" in " ".join(dk.run(pendulum(1, PLACED | {"model": "linear"})).warnings)


def test_odd_regions(tmp_path):
    unvalued = scalar("x' = sin(x)", ["-w", "w"]) | {"parameters": {"w": {}}, "observer": lmi(1)}
    assert "`w`" in dk.run(unvalued).checks[ID].statement
    with pytest.raises(dk.InputError, match=r"plant\.region.*`gyro_bias`"):
        dk.run(pendulum(1, gyro_bias=[-1, 1]))
    huge = dk.run(scalar("x' = sin(x)", [-1e200, 1e200]))
    assert "Proof of convergence" in dk.write_report(huge, tmp_path / "r.md")[0].read_text()
