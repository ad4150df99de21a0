"""Programs keep working and files keep opening. Each folder here holds what a release wrote; none may be edited."""

import functools
import json
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest

import designkit as dk
from tests.examples import command, program

RELEASES = Path(__file__).parent
DESIGNS = sorted(RELEASES.glob("*/*.toml"))
SCRIPTS = sorted(RELEASES.glob("*/script.py"))
C_PROGRAMS = sorted(RELEASES.glob("*/*.c"))
SCHEDULED_BY_FLAG = RELEASES / "0.1" / "vehicle_scheduled.toml"


def label(path):
    return f"{path.parent.name}-{path.stem}"


@functools.cache
def result_of(design):
    return dk.run(design)


def assert_prints(printed, source, tolerance):
    """Each line has the words that the release printed, and its numbers within this relative tolerance."""
    released = source.with_suffix(".txt").read_text(encoding="utf-8").splitlines()
    for number, (now, then) in enumerate(zip(printed.splitlines(), released, strict=True), start=1):
        expected = [
            pytest.approx(word, rel=tolerance, abs=1e-12) if isinstance(word, float) else word for word in words(then)
        ]
        assert words(now) == expected, f"line {number} of {source.stem}.txt"


def words(line):
    return [float(word) if word.lstrip("-")[0].isdigit() else word for word in line.split()]


def keys(data, path=()):
    if isinstance(data, dict):
        for key, value in data.items():
            yield from ((*path, key), *keys(value, (*path, key)))


def proved(record):
    return {check["id"] for check in record["checks"] if check["status"] == "proved"}


def refuted(record):
    return {check["id"] for check in record["checks"] if check["status"] == "refuted"}


@pytest.mark.parametrize("design", DESIGNS, ids=label)
def test_a_design_file_keeps_its_gains_its_keys_and_its_checks(design):
    """A check that a release left undecided may be decided now."""
    then = json.loads(design.with_suffix(".json").read_text(encoding="utf-8"))
    now = result_of(design).to_dict()
    for name, matrix in then["matrices"].items():
        assert np.array(now["matrices"][name]["value"]) == pytest.approx(np.array(matrix["value"]), rel=1e-6)
    assert set(keys(then)) <= set(keys(now))
    assert {check["id"] for check in then["checks"]} <= {check["id"] for check in now["checks"]}
    assert proved(then) <= proved(now)
    assert refuted(then) <= refuted(now)
    assert now["verdict"] == then["verdict"]


@pytest.mark.parametrize("design", DESIGNS, ids=label)
def test_a_saved_result_rechecks(design):
    outcome = command("recheck", design.with_suffix(".json"))
    assert outcome.exit_code == 0, outcome.output


@pytest.mark.parametrize("script", SCRIPTS, ids=label)
def test_a_script_prints_what_it_did(script, capsys):
    runpy.run_path(script)
    assert_prints(capsys.readouterr().out, script, 1e-6)


@pytest.mark.parametrize("source", C_PROGRAMS, ids=label)
def test_a_c_program_prints_what_it_did(source, tmp_path):
    text = source.read_text(encoding="utf-8")
    for design in source.parent.glob("*.toml"):
        if design == SCHEDULED_BY_FLAG:
            assert command("export", design, "-o", tmp_path, "--schedule").exit_code == 0
        elif f'#include "{design.stem}.h"' in text:
            dk.export_c(result_of(design), tmp_path, name=design.stem)
    sources = [source, *tmp_path.glob("*.c")]
    subprocess.run([program("gcc"), "-std=c99", "-Wall", "-Werror", "-I.", *sources, "-lm"], cwd=tmp_path, check=True)
    assert_prints(subprocess.check_output(tmp_path / "a.out", text=True), source, 1e-4)
