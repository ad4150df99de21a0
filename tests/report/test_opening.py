"""What the terminal summary and the reports open with: warnings, measurements, titles, units and tables."""

import re

import numpy as np
import pytest

import designkit as dk
from designkit.core.findings import Check
from designkit.report import terminal
from designkit.report.line_breaks import PAGE, fitted
from designkit.report.opening.signal_tables import shown_gain
from designkit.report.opening.terms import Terms
from tests.examples import command, derivation
from tests.reference import ROOT


def printed(subject):
    return "\n".join(map(str, terminal.summary(dk.Result.of(subject))))


def test_the_summary_opens_with_the_risk_and_does_not_end_in_a_bare_pass():
    plant = dk.Plant(10, 1, 1)
    summary = printed(dk.Compensator(dk.place_observer(plant, [-0.5]), dk.place_controller(plant, [-20])))
    order = ["Warnings", "Likely cause", "Phase margin", "(poor)", "Observer peaking", "Noise from", "Observer gain"]
    assert sorted(order, key=summary.index) == order
    assert summary.splitlines()[-1].startswith("PASS with 1 warning ")


def test_each_documented_check_has_a_title_and_any_other_reads_as_its_id():
    page = (ROOT / "docs" / "proved.md").read_text(encoding="utf-8")
    ids = re.findall(r"(?m)^\| `(\w+)` \|", page)
    assert len(ids) > 5
    assert [id for id in ids if Check(id, "proved", True, "").title.lower() == id.replace("_", " ")] == []
    other = Check("covariance_is_valid", "proved", True, "It is.")
    assert (other.title, str(other)) == ("Covariance is valid", "covariance_is_valid: proved. It is.")


def test_a_term_is_explained_once_and_not_for_a_name():
    terms = Terms()
    assert terms.new_in("The state `mode` is lost.") == ""
    assert "natural motions" in terms.new_in("Every mode decays.")
    assert terms.new_in("These modes too.") == ""


def test_a_wide_gain_keeps_every_entry_under_its_labels():
    K = np.random.default_rng(0).normal(size=(12, 14)) * 1e-7
    plant = dk.Plant(-np.eye(14), np.eye(14)[:, :12], np.eye(14)[:1])
    controller = dk.given_controller(plant, K)
    gain = shown_gain(controller.shown_gains()[0], dk.Result.of(controller))
    cells = {
        (column, row[0]): float(cell)
        for table in gain.tables
        for row in table.rows
        for column, cell in zip(table.headings[1:], row[1:], strict=True)
    }
    assert len(gain.tables) > 1
    assert cells == pytest.approx({(f"`u{i + 1}`", f"`x{j + 1}`"): k for (i, j), k in np.ndenumerate(K)}, rel=1e-5)


def test_a_zero_gets_no_line_of_its_own():
    observer = dk.given_observer(dk.Plant("-eye(2)", C="eye(2)"), "[a 0; 0 b]")
    assert re.findall(r"L\[.*", printed(observer.at(a=1, b=2))) == ["L[x1, y1] = a", "L[x2, y2] = b"]
    assert "The other entries are zero." in printed(observer)


def test_a_matrix_of_formulas_that_is_too_wide_is_listed_by_its_entries():
    long = " + ".join(["a b c"] * 12)
    wide, short = (rf"L = \begin{{bmatrix}}{each} & 0 \\ 1 & {each}\end{{bmatrix}} = M" for each in (long, "a"))
    listed = [
        f"L_{{1,1}} = {long}",
        "L_{2,1} = 1",
        f"L_{{2,2}} = {long}",
        r"\text{The other entries of }L\text{ are zero.}",
        "L = M",
    ]
    assert ["".join(pieces).replace("{}", "") for pieces in fitted([wide, short], PAGE)] == [*listed, short]


def test_units_reach_the_summary_and_the_header(tmp_path):
    design = derivation(
        "cart_pole",
        plant={"input_bias": "force", "units": {"theta": "rad", "force": "N"}},
        observer={"poles": [-9] * 5},
    )
    continuous = dk.run(design)
    assert all(words in printed(continuous) for words in ("theta_dot [rad/s]", "force_bias [N]", "and per second"))
    sampled = dk.run(derivation("servo_motor", plant={"units": {"omega": "*/ rpm"}}))
    assert "and per second" not in printed(sampled)
    assert "omega [* / rpm]" in dk.export_c(sampled, tmp_path, name="servo")[0].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("units", "words"),
    [
        ({"thetta": "rad"}, "Did you mean `theta`"),
        ({"theta": 1}, "plant.units.theta: expected text"),
        ("m", "plant.units"),
    ],
)
def test_bad_units_are_named(units, words):
    with pytest.raises(dk.InputError, match=words):
        dk.run(derivation("pendulum", plant={"units": units}))


def test_nothing_is_said_to_lie_within_all_of_a_value():
    (case,) = dk.Plant("[0 1; -k -1]", C="[0 1]", parameters={"k": 2}).observability().cases
    assert "100%" not in str(case)
    assert "k = 0" in str(case)


@pytest.mark.parametrize("arguments", [["--help"], ["export", "--help"]])
def test_a_flag_takes_no_value_in_the_help(arguments):
    assert "bool" not in command(*arguments).stdout.lower()
