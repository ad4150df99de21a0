import numpy as np
import pytest

import designkit as dk
from tests.compiled import Compiled
from tests.examples import case, command, derivation, ranged


def heat(C="[0 0 1]"):
    return dk.Plant("[-2*k k 0; k -2*k k; 0 k -k]", "[k;0;0]", C, parameters=ranged(k=(0.009, 0.01, 0.011)))


def spring(**parameters):
    return dk.Plant("[0 1; -k -1]", [0, 1], [1, 0], parameters=ranged(k=(1, 2, 30)) | parameters)


def scheduled(subject, *names, **options):
    return dk.Result.of(subject, schedule=names, **options)


PLACED = {
    "real": lambda T: dk.place_observer(heat(), [-0.04, -0.05, -0.06], sample_time=T),
    "a pair": lambda T: dk.place_observer(heat(), ["-4*k ± 3*k*1j", "-5*k"], sample_time=T, form="current"),
    "two rates": lambda T: dk.place_observer(heat("eye(3)"), [-0.05] * 3, sample_time=T, measure_every=2),
    "a shared pair": lambda T: dk.place_observer(heat("eye(3)"), ["-4*k ± 3*k*1j", "-5*k"], sample_time=T),
    "in z": lambda T: dk.place_observer(heat(), z_poles=[f"exp(-{n}*k*{T})" for n in (4, 5, 6)], sample_time=T),
    "pinned": lambda T: dk.place_observer(heat("[0 1 0; 0 0 1]"), [-0.05] * 3, sample_time=T, pins=PINS),
}
PINS = {f"x{k}": {"y1": 0} for k in (1, 2, 3)}


def test_the_shared_case_that_cancels(tmp_path):
    compiled = Compiled(dk.run(case("schedule_cancels")), tmp_path, schedule=True)
    assert compiled.schedule() == 0
    assert compiled.members()["ahead"][:, 0] == pytest.approx(
        [0.00192983, 0.00181985, 0.00073995, 0.00014999], rel=4e-5
    )


@pytest.mark.parametrize("sample_time", [10, 0.01, 2e-5])
@pytest.mark.parametrize("name", PLACED)
def test_the_gain_keeps_nine_digits_at_any_rate(tmp_path, name, sample_time):
    observer = PLACED[name](sample_time)
    compiled = Compiled(dk.Result.of(observer, schedule=["k"]), tmp_path)
    assert compiled.schedule(k=0.0105) == 0
    gain = compiled.members()["now" if observer.form == "current" else "ahead"]
    assert gain == pytest.approx(observer.at(k=0.0105).gain_value, rel=1e-9, abs=0)


@pytest.mark.parametrize("damping", [0.5, 1, 1.5, 40])
def test_any_damping_is_real(tmp_path, damping):
    specification = {"natural_frequency": "w", "damping": "z"}
    observer = dk.place_observer(spring(w=10, z=1.5), specification, sample_time=0.01)
    compiled = Compiled(observer, tmp_path, schedule=True)
    assert compiled.schedule(z=damping) == 0
    assert compiled.members()["ahead"] == pytest.approx(observer.at(z=damping).gain_value, rel=1e-9)
    if damping == 1.5:
        assert compiled.members()["ahead"][:, 0] == pytest.approx([0.257665, 0.587327], rel=1e-5)


def test_an_unstable_schedule_is_refuted_and_not_exported(tmp_path):
    plant = dk.Plant("[0 1; 0 -1/V]", [0, 1], [1, 0], parameters=ranged(V=(5, 10, 40)))
    observer = dk.given_observer(plant, "[0.06*V; 0.5]", sample_time=0.01)
    checks = scheduled(observer, "V").checks
    assert (checks["stable_as_scheduled"].evidence["at"], "stable_over_ranges" in checks) == ({"V": 40}, False)
    assert dk.Result.of(observer).verdict == "pass"
    with pytest.raises(dk.DesignError, match="Refuted: `stable_as_scheduled`"):
        dk.export_c(observer, tmp_path, schedule=True)
    assert list(tmp_path.iterdir()) == []


def test_an_undecided_schedule_only_warns_unless_it_is_declared(tmp_path):
    design = tmp_path / "d.toml"  # the scheduled pole is 1 - (p - 1/3)², and the fixed gain's is 5/9
    text = "budget = 60\n[parameters]\np = { value = 1, range = [0, 1] }\n[plant]\nA = 1\nC = 1\ndt = 1\n[observer]\n"
    design.write_text(text + 'method = "given"\nL = "(p - 1/3)^2"\n')
    ran = command("export", design, "-o", tmp_path, "--schedule")
    assert (ran.exit_code, "schedule is not proved stable" in ran.stdout) == (0, True)
    assert "WARNING: The schedule is not proved stable" in (tmp_path / "d.h").read_text(encoding="utf-8")
    design.write_text(design.read_text() + '[deployment]\nschedule = ["p"]\n')
    assert command("export", design, "-o", tmp_path).exit_code == 1


def test_the_proof_allows_for_storing_the_gain():
    observer = dk.given_observer(dk.Plant(1, C=1, dt=1, parameters=ranged(g=(1, 1, 1.99999999)), budget=200), "g")
    statuses = [
        scheduled(observer, "g", precision=each).checks["stable_as_scheduled"].status for each in ("float64", "float32")
    ]
    assert statuses == ["proved", "undecided"]


def test_the_induction_motor(tmp_path):
    assert dk.run(case("induction_motor")).verdict == "fail"
    result = dk.run(case("induction_motor", deployment={"schedule": ["wm"]}))
    compiled = Compiled(result, tmp_path)
    assert (result.verdict, compiled.schedule(wm=-300), compiled.schedule(wm=400)) == ("pass", 0, 2)
    assert compiled.members()["ahead"] == pytest.approx(result.observer.at(wm=-300).gain_value, rel=1e-9)


def test_the_battery_follows_its_operating_point(tmp_path):
    result = dk.run(case("battery", deployment={"schedule": ["z0"], "signals": "absolute"}))
    compiled, voltage = Compiled(result, tmp_path), 3.685 + 0.2156 * 0.8 - 0.1178 * 0.8**2 + 0.3201 * 0.8**3
    assert (result.verdict, compiled.schedule(z0=0.8)) == ("pass", 0)
    assert compiled.members()["now"] == pytest.approx(result.observer.at(z0=0.8).gain_value, rel=0.05)
    assert compiled.hold([voltage, 0], 10**6) == pytest.approx([0.8, 0, 0], abs=1e-8)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_kalman_filter_and_an_lqr_are_tabulated(tmp_path, precision):
    plant = dk.Plant("[0 1; -k -c]", [0, 1], [1, 0], 0.1, parameters=ranged(k=(-20, 2, 30), c=(1, 1, 2)))
    observer = dk.kalman_observer(plant, 1, 1, N=[0.1, 0.3], sample_time=0.02, form="current")
    loop = dk.Compensator(observer, dk.lqr_controller(plant, 1, 1, sample_time=0.02))
    assert dk.Result.of(loop).verdict == "fail"
    compiled = Compiled(scheduled(loop, "k", "c", precision=precision), tmp_path)
    for values in ({"k": -20, "c": 2}, {"k": -7.7, "c": 1.3}, {"k": 29, "c": 1.9}):
        assert compiled.schedule(**values) == 0
        members, estimate = compiled.members(), compiled.run([[1, 0]])
        assert members["now"] == pytest.approx(observer.at(**values).gain_value, rel=0.05, abs=0.005)
        assert members["K"] == pytest.approx(loop.controller.at(**values).gain_value, rel=0.05, abs=0.1)
        assert members["ahead"].any() and np.isfinite(estimate).all()
    compiled.start([1, 2])
    compiled.schedule(k=-20)
    assert compiled.control() == pytest.approx(-compiled.members()["K"] @ [1, 2], rel=1e-6)


def test_a_numeric_placement_is_tabulated_without_jumps(tmp_path):
    poles = [-0.04, -0.05, -0.06]
    observer = dk.place_observer(heat("[1 0 0; 0 0 1]"), poles, sample_time=0.1, algorithm="robust")
    compiled = Compiled(scheduled(observer, "k"), tmp_path)
    assert compiled.schedule(k=0.0093) == 0
    model = compiled.members()
    achieved = np.log(np.linalg.eigvals(model["A"] - model["ahead"] @ model["C"])) / 0.1
    assert np.sort(achieved) == pytest.approx(sorted(poles), rel=0.05)


def test_a_range_that_is_not_scheduled_moves_only_the_plant():
    def result(low):
        plant = dk.Plant("a", "b", 1, parameters=ranged(a=(0.5, 1, 1), b=(low, 1, 1.5)))
        designs = dk.place_observer(plant, [-10], sample_time=0.01), dk.place_controller(plant, [-2], sample_time=0.01)
        return scheduled(dk.Compensator(*designs), "a")

    assert [result(low).checks["stable_as_scheduled"].status for low in (0.7, 0.1)] == ["proved", "refuted"]
    assert "range of `b`" in scheduled(result(0.7).observer, "a").warnings[0]


def test_a_table_is_recorded_and_rechecked(monkeypatch):
    design = derivation("vehicle_scheduled", deployment={"schedule": ["V"]})
    record = dk.run(design | {"observer": {"method": "kalman", "Q": 1, "R": 1, "sample_time": 0.01}}).to_dict()
    monkeypatch.setattr("designkit.synthesis.optimal.solve_riccati", None)
    assert dk.recheck(record).passed
    record["matrices"]["gain_table"]["value"][-1][1] = 3.0
    assert dk.recheck(record)["stable_as_scheduled"].status == "refuted"


def test_a_scheduled_float32_model_keeps_the_digits_of_its_diagonal(tmp_path):
    plant = dk.Plant("-1/tau", "1/tau", 1, parameters=ranged(tau=(100, 200, 900)))
    compiled = Compiled(
        scheduled(dk.place_observer(plant, [-0.01], sample_time=0.001), "tau", precision="float32"), tmp_path
    )
    compiled.schedule(tau=600)
    assert compiled.hold([200, 200], 3 * 10**6) == pytest.approx([200], abs=1e-3)


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [(["m"], "needs a `range`"), (["W"], "not known"), (3, "expected a list"), ([3], "not known")],
)
def test_bad_schedules(schedule, cause):
    with pytest.raises(dk.InputError, match=rf"deployment\.schedule: .*{cause}"):
        dk.run(derivation("vehicle_scheduled", deployment={"schedule": schedule}))


@pytest.mark.parametrize("fast", [2000, 5000])
def test_a_stiff_mode_keeps_its_digits_too(tmp_path, fast):
    plant = dk.Plant(f"[-k 1; 0 -{fast}]", [0, 1], [1, 0], parameters=ranged(k=(1, 2, 3)))
    observer = dk.place_observer(plant, [-10, -1.2 * fast], sample_time=0.01, form="current")
    compiled = Compiled(observer, tmp_path, schedule=True)
    assert compiled.schedule(k=2.5) == 0
    assert compiled.members()["now"] == pytest.approx(observer.at(k=2.5).gain_value, rel=1e-9)


@pytest.mark.parametrize(("low", "status"), [(1e-2, "proved"), (1e-9, "undecided")])
def test_a_model_that_cancels_in_double_is_not_proved(low, status):
    A = "[1, T, T/a - (1 - exp(-a*T))/a^2; 0, 1, (1 - exp(-a*T))/a; 0, 0, exp(-a*T)]"
    plant = dk.Plant(A, C=[1, 0, 0], dt=0.01, parameters=ranged(a=(low, 0.1, 0.1)) | {"T": 0.01}, budget=400)
    observer = dk.given_observer(plant, dk.place_observer(plant, [0.9, 0.8, 0.7]).gain_value)
    assert scheduled(observer, "a").checks["stable_as_scheduled"].status == status


def test_a_gain_that_is_undefined_somewhere_is_not_proved():
    plant = dk.Plant(0.5, C=1, dt=1, parameters=ranged(k=(1, 3, 4)), budget=200)
    observer = dk.given_observer(plant, "0.1 + 0.01*sqrt((k - 2)^2 - 0.04)")
    assert scheduled(observer, "k").checks["stable_as_scheduled"].status == "undecided"


def test_a_lost_sensor_is_judged_over_the_schedule():
    observer = dk.given_observer(
        dk.Plant("a", C=[[1], [1]], dt=1, parameters=ranged(a=(0.5, 0.5, 2))), [["a - 0.2", 0.2]]
    )
    assert "not over the ranges" in dk.Result.of(observer).checks["stable_without_a_sensor"].statement
    assert scheduled(observer, "a").checks["stable_without_a_sensor"].evidence["needed"] == ["y1"]


def test_a_gain_that_cannot_be_tabulated_fails_and_is_rechecked():
    observer = {"method": "kalman", "Q": 1, "R": 1}
    design = {"parameters": ranged(c=(0, 1, 1)), "plant": {"A": 2, "C": "c", "dt": 1}, "observer": observer}
    checks = dk.recheck(dk.run(design | {"deployment": {"schedule": ["c"]}}).to_dict())
    assert checks["record_intact"].status == "proved"
    assert "cannot be tabulated at c = 0" in checks["stable_as_scheduled"].statement
