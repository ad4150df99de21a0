"""Reports as Markdown and LaTeX, gains for MATLAB, and what Jupyter shows."""

import html
import re
import subprocess

import numpy as np
import pytest
import scipy.io
from markdown_it import MarkdownIt

import designkit as dk
from tests.examples import HOSTILE, derivation, hostile_design, pendulum, program

GIVEN = {"method": "given", "L": [4876, 99]}
METHODS = {
    "place": derivation("cart_pole"),
    "reduced": derivation("servo_motor_reduced"),
    "kalman": derivation("servo_motor"),
    "given": derivation("pendulum_controller") | {"observer": GIVEN},
    "constrained": derivation("crane") | {"simulation": {"duration": 1, "R": 1e-4, "runs": 5}},
    "unknown_input": derivation("motor_load_torque"),
}


def compiled(subject, folder):
    """The text of the pages, none of which has anything sticking out of its margins."""
    dk.write_report(subject, folder / "a report.tex")
    command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "a report.tex"]
    log = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace").stdout
    assert "Output written" in log, log[-1500:]
    assert re.findall(r"Overfull \\[hv]box \(\d\d.*\n.*", log) == []
    return subprocess.check_output([program("pdftotext"), "a report.pdf", "-"], cwd=folder, text=True)


@pytest.mark.parametrize("method", METHODS)
def test_the_latex_of_each_method_compiles(method, tmp_path):
    result = dk.run(METHODS[method])
    pages = compiled(result, tmp_path)
    assert result.observer.method == method
    assert all(words in pages for words in ("PASS", "ready to implement", "Pole map", "real part"))
    assert f"{abs(result.observer.gain_value[0, 0]):.6g}" in pages
    assert "U+" not in pages


def test_users_text_stays_text_in_latex(tmp_path):
    pages = "".join(compiled(dk.run(hostile_design()), tmp_path).split())
    assert all(part in pages for part in ("<script>", r"\input{x}$a$", "*/=cmd", "^^5c%#1[U+0416]"))


def test_greek_names_and_large_matrices_compile(tmp_path):
    generator = np.random.default_rng(0)
    names = ["θ", "Größe", "ω_1", "длина", *(f"x{k}" for k in range(31))]
    plant = dk.Plant(generator.normal(size=(35, 35)), C=generator.normal(size=(8, 35)), states=names)
    pages = compiled(dk.kalman_observer(plant, 1, 1), tmp_path)
    assert "too large to show" in pages
    assert "θ" in pages


def rendered(markdown):
    return MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)


def test_markdown_has_fenced_mathematics_tables_and_figures(tmp_path):
    files = dk.write_report(dk.run(METHODS["given"]), tmp_path / "report.md")
    page = rendered(files[0].read_text(encoding="utf-8"))
    assert r'<code class="language-math">L = \begin{bmatrix}4876 \\ 99\end{bmatrix}' in page
    assert "(<code>closed_loop_stable</code>)</td>\n<td>proved</td>" in page
    assert [tmp_path / link for link in re.findall('<img src="([^"]+)"', page)] == files[1:]
    assert [file.read_bytes()[:5] for file in files[1:]] == [b"<?xml"] * 4


def test_users_text_stays_text_in_markdown(tmp_path):
    result = dk.run(hostile_design())
    report = dk.write_report(result, tmp_path / "report.md")[0].read_text(encoding="utf-8")
    for page in map(rendered, (report, result._repr_markdown_(), result.observer.steps._repr_markdown_())):
        assert not re.search('<script|</style|<img src=x|<a href="[^#]|\\$a\\$', page)
    heading = re.search("<h1>(.*)</h1>", rendered(report))[1]
    assert html.unescape(re.sub("</?span>", "", heading)) == HOSTILE


def test_the_mat_file_runs_the_observer(tmp_path):
    result = dk.run(derivation("pendulum_controller", observer={"sample_time": 0.01}))
    dk.write_report(result, tmp_path / "gains.mat")
    saved = scipy.io.loadmat(tmp_path / "gains.mat")
    poles = np.linalg.eigvals(saved["Phi"] - saved["L"] @ saved["C"])
    assert np.sort_complex(poles) == pytest.approx(np.exp(0.01 * np.array([-50 - 50j, -50 + 50j])))
    assert saved["K"].tolist() == result.controller.gain_value.tolist()
    assert (saved["Ts"].item(), saved["form"].item(), saved["states"][1, 0].item()) == (0.01, "predictor", "theta")
    again = {"plant": {"A": {"file": tmp_path / "gains.mat", "variable": "Phi"}, "C": "[0 1]", "dt": 0.01}}
    assert dk.run(again | {"observer": {"method": "given", "L": {"file": tmp_path / "gains.mat"}}}).verdict == "pass"


def test_a_mat_file_needs_numbers(tmp_path):
    with pytest.raises(dk.DesignError, match="needs values for `w`"):
        dk.write_report(dk.place_observer(pendulum(), ["-w", "-w"]), tmp_path / "gains.mat")
    assert not list(tmp_path.iterdir())


def test_jupyter_gets_typeset_mathematics():
    result = dk.run(derivation("pendulum_controller"))
    tachometer = dk.Plant("[-1 -k; 1 0]", C="[1 0]").observability()
    shown = [
        (result.plant, r"$$" + "\n" + r"A = \begin{bmatrix}- \frac{b}{J}"),
        (result.observer, r"\begin{bmatrix}4876 \\ 99\end{bmatrix}"),
        (result.observer.steps, r"\det\left(s I"),
        (result.compensator, r"\begin{bmatrix}19 & 175\end{bmatrix}"),
        (result.checks, "| `poles_placed` | proved |"),
        (result.checks["observable"], "rank 2 of 2"),
        (result, "**PASS.**"),
        (tachometer, "$$\nk = 0\n$$"),
    ]
    assert [words for subject, words in shown if words not in subject._repr_markdown_()] == []
