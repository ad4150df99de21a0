"""What a design assumes, and on what basis. To add an assumption, write a function and name it in `_SOURCES`."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, get_args

from designkit.core.formatting import text
from designkit.experiments.validity import is_nonlinear
from designkit.report import contents, reach
from designkit.report.evidence import spans
from designkit.report.opening import scope
from designkit.report.opening.measurements import measurements
from designkit.result import Result

Basis = Literal["refuted", "undecided", "proved", "measured", "on trust"]
KEY = (
    "What is proved holds for the model as written. What is measured was seen in floating point, and may fail in "
    "other conditions. What is taken on trust was not examined here: confirm it on the machine."
)
# The checks that are about what a method asks of the plant, and not about what the design achieves.
_PREMISES = (
    "equilibrium",
    "regular",
    "index_one",
    "observable",
    "detectable",
    "locally_observable",
    "observable_over_ranges",
    "sampling_keeps_observability",
    "noise_excites_boundary_modes",
    "disturbance_rank",
    "noise_minimum_phase",
    "descriptor_detectable",
    "controllable",
    "stabilizable",
    "reference_reachable",
    "sampling_keeps_controllability",
    "cost_sees_boundary_modes",
)


class Assumption(NamedTuple):
    """`see` is a check's id or a section's title, to which the row then links."""

    claim: str
    basis: Basis
    detail: str = ""
    see: str = ""


def assumptions(result: Result) -> list[Assumption]:
    """Those that fail come first, and then those proved, those measured and those taken on trust."""
    found = [assumption for source in _SOURCES for assumption in source(result)]
    return sorted(found, key=lambda assumption: get_args(Basis).index(assumption.basis))


def _checked(result: Result) -> Iterator[Assumption]:
    for check in result.checks.values():
        if check.id in _PREMISES:
            unneeded = check.status != "proved" and not check.required
            yield Assumption(check.title, check.status, "The verdict does not require it." * unneeded, check.id)


def _measured(result: Result) -> Iterator[Assumption]:
    measured = measurements(result)
    figures = {figure.name: figure for figure in measured.figures} if measured else {}
    claims = {
        "The loop tolerates errors in the model": ("Phase margin", "Gain margin", "Delay margin", "Peak sensitivity"),
        "A wrong start causes no harmful transient": ("Observer peaking", "Loop peaking"),
        "The filter converges": ("Diverged",),
        "The filter's covariance is true to its errors": ("NEES", "NIS"),
    }
    for claim, names in claims.items():
        if shown := [f"{name}: {figures[name].rated}." for name in names if name in figures]:
            see = contents.SIMULATION if "filter" in claim else contents.LOOP if "loop" in claim else ""
            yield Assumption(claim, "measured", " ".join(shown), see)


def _model(result: Result) -> Iterator[Assumption]:
    yield Assumption("The model describes the machine", "on trust", "It was compared with no recording here.")


def _parameters(result: Result) -> Iterator[Assumption]:
    plant = result.plant
    ranges = scope.proved_ranges(result)
    names = [name for name in scope.model_parameters(plant) if name not in result.deployment.scheduled]
    if given := [name for name in names if name not in ranges and plant.parameters[name].value is not None]:
        detail = f"No range is proved for {text.named(given, 'or')}."
        yield Assumption("The parameters have their given values", "on trust", detail, contents.MODEL)
    if ranges:
        statistical = " Those that a fit has set are statistical: they hold what its logs left uncertain, and no more."
        detail = f"These are {spans(ranges)}.{statistical * scope.has_fitted_ranges(result)}"
        yield Assumption("The parameters keep to their ranges", "on trust", detail)
    if scheduled := result.deployment.scheduled:
        detail = f"The model and the gains follow {text.named(scheduled)}."
        yield Assumption("The scheduled parameters are known at run time", "on trust", detail)


def _region(result: Result) -> Iterator[Assumption]:
    if scope.is_proved(result, "converges_in_region"):
        if region := result.checks["converges_in_region"].evidence.get("region"):
            detail = f"That is {spans(region)}."
            yield Assumption("The plant stays within its region", "on trust", detail, "converges_in_region")
    elif result.designs and result.uses_linear_model and is_nonlinear(result.plant):
        detail = "The proofs are about the linearisation there."
        yield Assumption("The plant stays near its operating point", "on trust", detail, reach.TITLE)


def _noise(result: Result) -> Iterator[Assumption]:
    observer = result.observer
    if observer and observer.noise_reading:
        yield Assumption("The noise is white, with no bias and the given sizes", "on trust", observer.noise_reading)
    elif observer:
        detail = "An error that the model leaves out passes into the estimate."
        yield Assumption("Sensors and inputs have no bias beyond any in the model", "on trust", detail)
    if observer and observer.assumptions:
        detail = "The true start lies within `initial_covariance` of `initial_estimate`."
        yield Assumption("The filter starts as near as it believes", "on trust", detail)
    if observer and observer.estimates_unknowns:
        detail = "One that changes in another way leaves an error. Faults enter only where the model has them."
        yield Assumption("The disturbances follow their models", "on trust", detail)


def _readings(result: Result) -> Iterator[Assumption]:
    plant = result.plant
    if result.observer and plant.sensor_range:
        detail = f"A reading of {text.named((name for name, *_ in plant.sensor_range), 'or')} at an end is skipped."
        yield Assumption("The sensors stay inside their ranges", "on trust", detail)
    if result.observer and plant.angles:
        detail = "A larger one is corrected the other way round."
        yield Assumption("The error in an angle stays within half a turn", "on trust", detail)


def _hardware(result: Result) -> Iterator[Assumption]:
    if not result.designs:
        return
    if interval := scope.period(result):
        held = ", and each input is held until the next" if result.designs[0].model.sampled else ""
        yield Assumption("Samples are on time", "on trust", f"One comes every {interval}{held}.")
    else:
        detail = "The design is in continuous time. Set `sample_time` to prove a sampled one."
        yield Assumption("It is integrated with a short enough step", "on trust", detail)
    if result.controller:
        limits = "no limit but those declared" if result.controller.goals.limits else "no limit"
        yield Assumption("The actuators give what is asked", "on trust", f"They have {limits}, and no unmodelled lag.")


_SOURCES: list[Callable[[Result], Iterator[Assumption]]] = [
    _checked,
    _measured,
    _model,
    _parameters,
    _region,
    _noise,
    _readings,
    _hardware,
]
