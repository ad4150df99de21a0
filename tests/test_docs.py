"""The examples in the README and the docs run, and print what they show."""

import doctest
import re
import shlex
import shutil
import subprocess

import control
import nbclient
import nbformat
import numpy as np
import pytest
from typer.testing import CliRunner

import designkit as dk
from designkit.cli import app
from tests.examples import DERIVATIONS
from tests.reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)


def run_design(code, folder):
    """A design is saved under the name in its first comment, for the commands that follow."""
    named = re.match(r"# (\S+\.toml)", code)
    path = folder / (named[1] if named else "example.toml")
    path.write_text(code, encoding="utf-8")
    assert dk.run(path).verdict == ("fail" if "# fails" in code else "pass")


def run_commands(code):
    for command, shown in re.findall(r"^\$ designkit (.*)\n((?:(?!\$ ).*\n)*)", code, flags=re.MULTILINE):
        printed = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False).output
        assert doctest.OutputChecker().check_output(shown, printed, FLAGS), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "derivations", tmp_path / "derivations")
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(page):
        assert language in ("toml", "console", "pycon", "sh", "text", "csv", "c")
        if language == "toml":
            run_design(code, tmp_path)
        elif language == "console":
            run_commands(code)
        elif language == "csv":
            (tmp_path / "log.csv").write_text(code)
        elif language == "c" and shutil.which("gcc"):
            (tmp_path / "example.c").write_text(code)
            subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "-c", "example.c"], check=True)
    session = "\n".join(code for language, code in blocks(page) if language == "pycon")
    test = doctest.DocTestParser().get_doctest(session, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    listed = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Manual")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in listed] == ["index.md"]


def test_the_gallery_has_every_worked_design():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"gallery/(\w+)\.png", page)) == sorted(path.stem for path in DERIVATIONS)


def test_the_notebook_runs_and_typesets(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = [kind for cell in notebook.cells for output in cell.get("outputs", ()) for kind in output.get("data", ())]
    assert (kinds.count("text/markdown"), kinds.count("image/png")) == (5, 2)
    assert "PASS" in (tmp_path / "cart_pole.html").read_text(encoding="utf-8")


def test_the_calls_in_the_table_for_matlab_users_run_and_agree_with_python_control(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A, B, C, p = np.array([[-1.0, -25], [1, 0]]), np.array([[1.0], [0]]), np.array([[0.0, 1]]), [-5, -6]
    plant = dk.Plant(A, B, C)
    observer, controller = dk.place_observer(plant, p), dk.place_controller(plant, p)
    names = {"dk": dk, "ct": control, "system": plant.to_control(), "compensator": dk.Compensator(observer, controller)}
    names |= {"D": 0, "G": np.eye(2), "Q": np.eye(2), "R": 1, "T": 0.1} | locals()
    rows = re.findall(r"(?m)^\| `.*?\|(.*)\|(.*)\|$", (ROOT / "docs" / "from-matlab.md").read_text(encoding="utf-8"))
    compared = 0
    for theirs, ours in ([re.findall("`(.*?)`", cell) for cell in row] for row in rows):
        found, *_ = (eval(call, names) for call in ours if re.match(r"\w+\.", call))
        if theirs and re.match(r"ct\.(place|lqr|lqe|obsv)\(", theirs[0]):
            peer = eval(theirs[0], names)
            assert np.array(getattr(found, "gain_value", found), float) == pytest.approx(
                peer[0] if type(peer) is tuple else peer
            )
            compared += 1
    assert compared == 5
