import json
import math

import pytest

import designkit as dk
from designkit.io.parsing.declarations import read_parameters
from tests.examples import DERIVATIONS, command
from tests.reference import ROOT

PENDULUM = ROOT / "derivations" / "pendulum.toml"
UNDETECTABLE = """
plant = { A = "diag(-1, 2)", C = "[1 0]", states = ["speed", "tilt"] }
observer = { method = "place", poles = [-3, -4] }
"""


def saved(folder, text):
    path = folder / "design.toml"
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("path", DERIVATIONS, ids=lambda path: path.stem)
def test_each_derivation_has_its_verdict_and_its_formulas_give_its_numbers(path, tmp_path):
    brief = path.read_text(encoding="utf-8").replace("[simulation]\n", "[simulation]\nruns = 2\n")
    ran = command("check", saved(tmp_path, brief), "--json")
    found = json.loads(ran.stdout)
    assert (ran.exit_code, found["format"], found["verdict"]) == (
        (1, 1, "fail") if "refused" in path.stem else (0, 1, "pass")
    )
    values = {name: float(each.value) for name, each in read_parameters(found["design"].get("parameters", {})).items()}
    for matrix in found["matrices"].values():
        for formulas, numbers in zip(matrix["formula"] or [], matrix["value"], strict=False):
            names = vars(math) | values | matrix.get("where", {})
            assert [eval(formula, names) for formula in formulas] == pytest.approx(numbers)


def test_the_json_is_the_result():
    found = json.loads(command("check", PENDULUM, "--json").stdout)
    assert found == dk.run(PENDULUM).to_dict()
    assert found["matrices"]["L"]["value"] == [[4876.0], [99.0]]
    assert {"order": 2, "rank": 2, "lost_when": []}.items() <= found["observability"].items()
    assert all(set(check) == {"id", "status", "required", "statement", "evidence"} for check in found["checks"])


def test_the_summary_has_the_gain_the_checks_and_the_verdict():
    output = command("check", PENDULUM).stdout
    assert all(part in output for part in ("4876", "error_dynamics_stable: proved", "PASS"))


def test_a_design_without_values_passes_and_says_what_waits(tmp_path):
    ran = command("check", saved(tmp_path, PENDULUM.read_text(encoding="utf-8").replace("value = 50, ", "")))
    assert ran.exit_code == 0
    assert "wait for values of `w`" in ran.stdout


def test_a_failed_design_exits_1_and_is_still_reported(tmp_path):
    design, report = saved(tmp_path, UNDETECTABLE), tmp_path / "new" / "report.html"
    assert command("check", design).exit_code == command("report", design, "-o", report).exit_code == 1
    assert "The mode at s = 2 (state <code>tilt</code>) is unstable" in report.read_text(encoding="utf-8")


def test_bad_input_exits_2_and_leaves_an_old_report(tmp_path):
    design, report = saved(tmp_path, UNDETECTABLE.replace("poles", "pols")), tmp_path / "report.html"
    report.write_text("old")
    ran = command("report", design, "-o", report)
    assert (ran.exit_code, report.read_text()) == (2, "old")
    assert ran.stderr == f"error: {design}: observer.pols: is not a known key. Did you mean `poles`?\n"


@pytest.mark.parametrize("name", ["folder.html", "report.docx"])
def test_an_unwritable_report_leaves_nothing_behind(tmp_path, name):
    (tmp_path / "folder.html").mkdir()
    assert command("report", PENDULUM, "-o", tmp_path / name).exit_code == 2
    assert [each.name for each in tmp_path.iterdir()] == ["folder.html"]


def test_a_title_cannot_command_the_terminal(tmp_path):
    output = command("check", saved(tmp_path, 'title = "[red]\\u001b[2J"' + UNDETECTABLE)).stdout
    assert output.startswith("[red]\\x1b[2J")
