"""What the verdict is said to cover, what is assumed, and the one screen that `check` prints."""

import pytest

import designkit as dk
from designkit.report import terminal
from designkit.report.blocks import Scope
from designkit.report.brief import brief
from designkit.report.opening.assumptions import assumptions
from designkit.report.opening.scope import ScopeLine, scope
from tests.examples import DERIVATIONS, case, command, derivation, ranged, studied
from tests.reference import ROOT


def scope_of(result):
    return {line.topic: line for line in scope(result)}


def screen(result):
    return [str(line) for line in brief(result)]


def loop(pole, **controller):
    design = {"plant": {"A": pole, "B": 1, "C": 1}, "observer": {"method": "place", "poles": [-20]}}
    return dk.run(design | {"controller": {"method": "place", "poles": [-4]} | controller})


def test_the_scope_names_the_point_of_a_linearisation():
    model = scope_of(studied("pmsm_sensorless"))["Model"]
    assert model.covers.startswith("the model linearised at `w` = 100")
    assert "the nonlinear terms" in model.leaves_out
    assert scope_of(studied("imu_attitude"))["Model"].covers == "the nonlinear equations as written"


@pytest.mark.parametrize(("highest", "is_covered"), [(1, True), (9, False)])
def test_a_range_is_covered_only_if_it_is_proved(highest, is_covered):
    design = {"plant": {"A": "a", "C": 1}, "observer": {"method": "given", "L": 5}}
    design["controller"] = {"method": "given", "K": 2}
    design["plant"]["B"] = 1
    result = dk.run(design | {"parameters": ranged(a=(-1, 0, highest))})
    assert (f"`a` from -1 to {highest}" in scope_of(result)["Parameters"].covers) == is_covered
    assert (result.verdict == "pass") == is_covered


def test_the_scope_says_how_much_of_the_rounding_is_proved():
    assert scope_of(studied("imu_attitude"))["Precision"].leaves_out == "any rounding in float64"
    assert scope_of(studied("lag"))["Precision"].leaves_out == "the rounding in each step"
    assert "float32, and a bound" in scope_of(studied("vehicle_scheduled"))["Precision"].covers


def test_the_scope_says_from_where_a_limited_loop_converges():
    assert scope_of(loop(-1))["Limits"].leaves_out == "actuators that saturate"
    assert scope_of(loop(-1, limits={"u1": [-1, 1]}))["Limits"].covers.endswith("from every state")
    unstable = loop(1, limits={"u1": [-1, 1]})
    reach = unstable.checks["stable_with_limits"].evidence["reach"]["x1"]
    assert scope_of(unstable)["Limits"].covers.endswith(f"from a set that reaches {reach:g} in `x1`")
    assert "any size" not in scope_of(unstable)["Region"].covers


def test_each_assumption_has_its_basis():
    bases = {assumption.claim: assumption.basis for assumption in assumptions(studied("imu_attitude"))}
    assert bases["The equations reveal every unknown"] == "proved"
    assert bases["The filter converges"] == "measured"
    assert bases["The model describes the machine"] == "on trust"
    assert assumptions(dk.run(derivation("pendulum", plant={"C": "[0 0]"})))[0].basis == "refuted"


@pytest.mark.parametrize("name", [*(path.stem for path in DERIVATIONS), "quadrotor"])
def test_check_fits_one_screen_and_hides_no_doubt(name):
    result = dk.run(case(name)) if name == "quadrotor" else studied(name)
    lines = screen(result)
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 120
    words = " ".join(" ".join(lines).split())
    doubts = [check.statement for check in result.checks.values() if check.status != "proved"]
    assert [doubt for doubt in [*doubts, *result.warnings] if " ".join(doubt.split()) not in words] == []
    assert [line.covers for line in scope(result) if line.covers not in words] == []
    gains = [gain.value for design in result.designs for gain in design.shown_gains()]
    assert all(f"{gain.max():.8g}" in words or f"{gain.max():.6g}" in words for gain in gains)


def test_verbose_gives_what_the_screen_leaves_out():
    path = ROOT / "derivations" / "pendulum.toml"
    short, full = (command("check", path, *flags).stdout for flags in ([], ["--verbose"]))
    for words in ("Noise from", "outgrows its own start"):
        assert words in full and words not in short
    assert "L[theta, angle] = (2*J*w - b)/J" in short


def test_each_simulated_figure_stands_under_its_own_window():
    result = studied("crane")
    lines = list(map(str, terminal.summary(result)))
    own = result.simulations[0]["observer"]
    for heading, figures in (("RMS error, second half", own.late_rms), ("Mean error, whole run", own.mean_error)):
        row = next(lines[index + 1] for index, line in enumerate(lines) if heading in line)
        assert [float(cell) for cell in row.split()[2:]] == pytest.approx(figures, rel=0.05)


def test_the_table_gives_no_capital_to_a_name():
    table = Scope(("Covers", "Not"), [ScopeLine("Limits", "`i` clamped", "other starts")]).table
    assert table.rows == [("Limits", "`i` clamped", "Other starts")]
