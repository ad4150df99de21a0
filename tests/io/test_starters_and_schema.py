import json
import re
import tomllib

import jsonschema
import pytest

import designkit as dk
from designkit.design.pole_patterns import PATTERN_KEYS
from designkit.io.parsing.reader import PARAMETER_KEYS
from tests.examples import DERIVATIONS, command, derivation
from tests.reference import ROOT

SCHEMA = json.loads(command("schema").stdout)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_starter_passes_with_each_of_its_suggestions(tmp_path):
    assert command("new").exit_code == 0
    starter = (tmp_path / "design.toml").read_text(encoding="utf-8")
    everything = tomllib.loads(re.sub(r"(?m)^# (?=\[|\w+ = )", "", starter))
    plant, gains = everything["plant"], []
    for keys in (["A", "B", "C", "outputs"], ["transfer_function"], ["equations", "measurements", "operating_point"]):
        design = everything | {"plant": {key: plant[key] for key in ("inputs", "states", *keys)}}
        jsonschema.validate(design, SCHEMA)
        result = dk.run(design)
        assert result.verdict == "pass"
        gains.append(result.observer.gain_value.tolist())
    assert gains[0] == gains[2]


def test_a_worked_design_is_copied_and_nothing_is_overwritten(tmp_path):
    assert command("new", "crane").exit_code == 0
    assert (tmp_path / "crane.toml").read_bytes() == (ROOT / "derivations" / "crane.toml").read_bytes()
    again = command("new", "lag", "-o", "crane.toml")
    assert (again.exit_code, "exists already" in again.stderr) == (2, True)
    assert "Did you mean `crane`" in command("new", "cran").stderr
    assert [path.name for path in tmp_path.iterdir()] == ["crane.toml"]
    assert [line.split()[0] for line in command("new", "--list").stdout.splitlines()] == [p.stem for p in DERIVATIONS]


def test_the_schema_accepts_every_design_in_the_repository():
    jsonschema.Draft7Validator.check_schema(SCHEMA)
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    designs = [path.read_text(encoding="utf-8") for path in DERIVATIONS]
    validator = jsonschema.validators.validator_for(SCHEMA)(SCHEMA)
    for design in designs + re.findall(r"(?s)```toml\n(.*?)```", pages):
        validator.validate(tomllib.loads(design))


@pytest.mark.parametrize(
    "tables",
    [
        {"observer": {"pols": [1]}},
        {"observer": {"Q": 1}},
        {"observer": {"method": "kalman"}},
        {"plant": {"equations": ["x' = x"]}},
        {"parameters": {"J": {"positive": "yes"}}},
    ],
)
def test_the_schema_rejects_what_the_reader_does(tables):
    assert not jsonschema.Draft7Validator(SCHEMA).is_valid(derivation("pendulum", **tables))
    with pytest.raises(dk.InputError):
        dk.run(derivation("pendulum", **tables))


def test_the_schema_has_the_keys_of_the_inner_tables():
    tables = SCHEMA["properties"]
    assert set(tables["parameters"]["additionalProperties"]["anyOf"][-1]["properties"]) == set(PARAMETER_KEYS)
    assert set(tables["observer"]["properties"]["poles"]["anyOf"][-1]["properties"]) == set(PATTERN_KEYS)


def test_every_key_in_the_schema_has_a_description():
    tables = SCHEMA["properties"] | {"": SCHEMA}
    tables["scenarios"] = tables["simulation"]["properties"]["scenarios"]["items"]
    keys = {(name, key): shape for name, table in tables.items() for key, shape in table.get("properties", {}).items()}
    assert {("observer", "bounds"), ("plant", "sensor_bias"), ("scenarios", "seed")} < set(keys)
    assert [place for place, shape in keys.items() if not shape.get("description")] == []
