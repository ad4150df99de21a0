"""The text of the files that an export writes, with what their headers say of the design."""

from collections.abc import Iterator

import numpy as np

from designkit.core.aliases import Array
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls
from designkit.model.analysis.equilibrium import is_offset
from designkit.program.c.header import Header
from designkit.program.c.schedule import schedule_source
from designkit.program.c.source import Source
from designkit.program.c.spelling import enumerators
from designkit.result import Result


def c_files(result: Result, name: str) -> dict[str, str]:
    """By their kind: the header, the source, and any schedule."""
    schedule = result.schedule.complete() if result.schedule else None
    observer, program = result.observer, result.program
    assert observer is not None
    source = Source(program, name)
    names = {"X": observer.estimates, "U": observer.plant.inputs, "Y": observer.plant.outputs}
    names |= {"R": result.controller.goals.references} if result.controller else {}
    signals = {letter: enumerators(part, list(map(result.plant.unit_of, part))) for letter, part in names.items()}
    what = f"A state observer in the {observer.form} form{' and its controller' * bool(result.controller)}"
    notes = [f"{what}, written by designkit. Call it every {program.period} s."]
    notes += ["WARNING: this design FAILED its checks, and was exported by force."] if result.verdict != "pass" else []
    notes += [*(f"WARNING: {warning}" for warning in result.warnings), *program.notes, *_notes(result, name.upper())]
    scheduled = enumerators(schedule.names, list(schedule.units.values())) if schedule else []
    header = Header(program, name, source.public, notes, signals, _point(observer), scheduled)
    files = {"header": header.text(), "source": source.text()}
    return files | ({"schedule": schedule_source(program, name)} if schedule else {})


def _point(observer: ObserverDesign) -> dict[str, Array]:
    if not observer.uses_linear_model:
        return {}
    plant = observer.plant
    values = {
        "X": plant.at_the_point(observer.estimates),
        "U": plant.at_the_point(plant.inputs),
        "Y": plant.at_the_point(plant.outputs, "outputs"),
    }
    if not is_offset(plant) or plant.parameters.missing(np.concatenate(list(values.values()))):
        return {}
    return {letter: balls.floats_at(each, plant.parameters.given) for letter, each in values.items()}


def _notes(result: Result, prefix: str) -> Iterator[str]:
    yield from (words for each in result.designs for words in (each.caveat, each.noise_reading) if words)
    if result.schedule and result.controller:
        yield "init_at finds the state at rest with the nominal model. Point state->model at a schedule's after it."
    if result.schedule and not result.uses_linear_model:
        yield str(result.schedule.check).replace("`", "")
    yield from _proved_notes(result, prefix) if result.uses_linear_model else ()


def _proved_notes(result: Result, prefix: str) -> Iterator[str]:
    if result.precision == "float32" and not result.schedule:
        yield "At fast sampling, leave state.model as init sets it: a copy of the model holds fewer of A's digits."
    if is_offset(result.plant) and result.plant.signals == "absolute":
        yield "Every signal is in its physical value. The proofs hold near the operating point."
    elif is_offset(result.plant):
        yield (
            f"Every signal is a deviation from the operating point: subtract its values, {prefix}_Y0_* and "
            f"{prefix}_U0_*, from y and u, and add {prefix}_X0_* to the estimate. To pass physical values instead, set "
            'deployment.signals = "absolute".'
        )
    for id in (
        "stable_as_scheduled",
        "stable_while_varying",
        "accurate_as_deployed",
        "stable_without_a_sensor",
        "reference_reachable",
        "stable_with_limits",
    ):
        yield from [str(result.checks[id]).replace("`", "")] if id in result.checks else []
