"""The numbered sections of a report. To add one, write a function and name it in `_SECTIONS`."""

import contextlib
from collections.abc import Callable, Collection

import numpy as np

from designkit.core.errors import DesignError
from designkit.core.findings import Section, Table
from designkit.core.formatting import text
from designkit.core.parameters import Parameter
from designkit.experiments.convergence import Run, converge
from designkit.experiments.validity import is_nonlinear
from designkit.model.analysis.plant_working import model_steps, observability_steps
from designkit.model.formulas.named_plant import named_model
from designkit.model.nonlinear.working import equation_steps, nonlinear_steps
from designkit.report import filter_plots, listings, overview, plots, simulation_tables
from designkit.report.block_diagram import block_diagram
from designkit.report.convergence_proof import proof_sections
from designkit.report.program_listing import program_sections
from designkit.report.reach import reach_sections
from designkit.report.response_plot import response_figures, tracking_figures
from designkit.report.response_table import response_tables
from designkit.result import Result
from designkit.verify.profiles import profiles
from designkit.verify.stable import fixed_gain_families

MODEL = "The model"
LOOP = "The closed loop"
SIMULATION = "Simulation"

# Which checks' evidence belongs in which section. That of any other check stands in a section of its own, at the end.
_OF_THE_MODEL = ("equilibrium", "regular", "index_one")
_OF_OBSERVABILITY = ("observable", "detectable")
_OF_THE_CONTROLLER = (
    "controllable",
    "stabilizable",
    "sampling_keeps_controllability",
    "cost_sees_boundary_modes",
    "controller_poles_placed",
    "reference_reachable",
)
_OF_THE_LOOP = ("closed_loop_stable", "loop_with_observer_stable", "tracks_without_offset", "stable_with_limits")
_OVER_RANGES = ("observable_over_ranges", "stable_over_ranges", "stable_as_scheduled", "stable_while_varying")
_AS_DEPLOYED = ("stable_as_deployed", "accurate_as_deployed", "stable_without_a_sensor")


def sections(result: Result) -> list[Section]:
    return [section for write in _SECTIONS for section in write(result)]


def _model(result: Result) -> list[Section]:
    plant = result.plant
    sources = (plant, *(design.plant for design in result.designs))
    parameters = {name: parameter for source in sources for name, parameter in source.parameters.items()}
    tables = [_parameter_table(list(parameters.values()))] if parameters else []
    if not result.uses_linear_model and plant.needs_nonlinear_analysis:
        return [Section(MODEL, equation_steps(plant.nonlinear_observability()), tables)]
    return [
        Section(
            MODEL, model_steps(plant), tables, paragraphs=_shared_letters(result, parameters), checks=_OF_THE_MODEL
        ),
        Section("Observability", observability_steps(plant, plant.observability()), checks=_OF_OBSERVABILITY),
    ]


def _shared_letters(result: Result, parameters: Collection[str]) -> list[str]:
    """An inductance L and a capacitance C have the letters of the gain and of the output matrix."""
    letters = "ABC" + "L" * bool(result.observer) + "K" * bool(result.controller)
    if not (shared := [letter for letter in letters if letter in parameters]):
        return []
    return [
        f"Mind the letters: {text.named(shared)} may stand for a parameter or for a matrix. Within a matrix's entries, "
        "and in a formula for a single number, the parameter is meant."
    ]


def _nonlinear(result: Result) -> list[Section]:
    if not result.plant.needs_nonlinear_analysis:
        return []
    steps = nonlinear_steps(result.plant.nonlinear_observability())
    return [Section("Observability of the equations", steps, checks=("locally_observable",))]


def _derivation(result: Result) -> list[Section]:
    if not (result.observer and result.observer.steps):
        return []
    own = tuple(id for id in result.observer.verify() if id != "converges_in_region")
    return [Section("Derivation of the observer", list(result.observer.steps), checks=own)]


def _implementation(result: Result) -> list[Section]:
    if not (result.observer and (equations := result.observer.equations())):
        return []
    code = listings.of_observer(result.observer)
    return [Section("The observer, ready to implement", equations, listings=code, checks=_AS_DEPLOYED)]


def _feedback(result: Result) -> list[Section]:
    if (controller := result.controller) is None:
        return []
    sampling = [] if result.observer else named_model(controller.model).steps()
    checks = _OF_THE_CONTROLLER if result.compensator else (*_OF_THE_CONTROLLER, *_OF_THE_LOOP)
    return [Section("State feedback", [*sampling, *controller.steps], checks=checks)]


def _proof(result: Result) -> list[Section]:
    return proof_sections(result.fixed_gain_observer)


def _of_the_method(result: Result) -> list[Section]:
    return result.observer.sections() if result.observer else []


def _parameter_table(parameters: list[Parameter]) -> Table:
    columns = zip(("Parameter", "Value", "Unit", "Sign", "Range"), *map(_parameter_row, parameters), strict=True)
    headings, *rows = zip(*(column for column in columns if any(column[1:])), strict=True)
    return Table(headings, rows)


def _parameter_row(parameter: Parameter) -> tuple[str, ...]:
    value = "symbolic" if parameter.value is None else f"{float(parameter.value):.10g}"
    value = value if parameter.definition is None else f"{text.formula(parameter.definition)} = {value}"
    limits = "{:.10g} to {:.10g}".format(*map(float, parameter.range)) if parameter.range else ""
    return f"`{parameter.symbol.name}`", value, parameter.unit, parameter.sign.replace("real", "any"), limits


def _sensors(result: Result) -> list[Section]:
    if not result.sensors:
        return []
    rows = []
    for goal, sets in vars(result.sensors).items():
        for each in sets[:20]:
            names = " + ".join(f"`{name}`" for name in each.sensors) or "no further sensor"
            rows.append((goal, names, "" if each.margin is None else f"{each.margin:.2g}"))
        rows += [(goal, "no set of the candidates serves", "")] if not sets else []
    sentence = (
        "Every set of candidates is tried by exact rank, from the smallest up, and those that serve are ranked by "
        "their measured margin. For detectability the margin covers only the modes that do not decay."
    )
    return [Section("Sensor selection", tables=[Table(("Goal", "Sensors", "Margin"), rows)], paragraphs=[sentence])]


def _loop(result: Result) -> list[Section]:
    if (compensator := result.compensator) is None:
        return []
    rows = overview.margin_rows(result)
    tables = [Table(overview.MARGIN_HEADINGS, rows)] if rows else []
    figures = [block_diagram(compensator)]
    if not compensator.obstacle:
        caption = "The loop broken at each plant input, with any others closed. Its margins are measurements."
        figures.append((plots.bode(compensator.open_loop, result.plant.inputs), caption))
    code = listings.of_compensator(compensator)
    return [Section(LOOP, list(compensator.steps), tables, figures, code, checks=_OF_THE_LOOP)]


def _poles(result: Result) -> list[Section]:
    sets, discrete = overview.pole_sets(result)
    caption = f"Poles in the {'z' if discrete else 's'}-plane. The shaded region is unstable."
    return [Section("Pole map", figures=[(plots.pole_map(sets, discrete), caption)])] if sets else []


def _root_loci(result: Result) -> list[Section]:
    figures = []
    for owner, design in (("observer", result.fixed_gain_observer), ("controller", result.controller)):
        if design and (locus := design.outcome.root_locus()):
            caption = (
                f"The {owner}'s poles and their mirror images, as Q goes from 1e-8 to 1e4 times its value. They start "
                "at the plant's poles and images, and end at the zeros or far away. The shaded region is unstable."
            )
            figures.append((plots.root_locus(locus, design.model.discrete, owner), caption))
    return [Section("Symmetric root locus", figures=figures)] if figures else []


def _ranges(result: Result) -> list[Section]:
    if (observer := result.fixed_gain_observer) is None:
        return []
    families = result.schedule.families if result.schedule else fixed_gain_families(observer, result.compensator)
    if swept := profiles(observer, families, most=4):
        caption = (
            "Measurements along each range, with the other parameters at their values (dotted). The margin "
            "is the least stable pole's distance from the boundary. The bias is the steady error under a unit step "
            "of the first input, in open loop, where the observer keeps its nominal model."
        )
        caption += (
            " The margins are the schedule's; the bias shows what it would be without." if result.schedule else ""
        )
        figure = plots.over_ranges(swept, result.plant.states)
        return [Section("Over the parameters' ranges", figures=[(figure, caption)], checks=_OVER_RANGES)]
    return []


def _convergence(result: Result) -> list[Section]:
    observer = result.observer
    with contextlib.suppress(DesignError):
        if observer and not observer.assumptions and (observer.sample_time is None or observer.model.seconds):
            runs = converge(observer)
            caption = "A simulation, not a proof. Every state starts at 1 and the observer at 0."
            if is_nonlinear(observer.plant):
                caption += " Both are deviations, and the plant here is its linearisation."
            caption += " Each unknown signal stays at 1." if len(observer.estimates) > observer.plant.order else ""
            caption += " The error is the same with either input, as it should be." if _agree(runs) else ""
            caption += (
                f" The first {simulation_tables.MOST_STATES} states are shown; the error covers all."
                if runs[0].states.shape[1] > simulation_tables.MOST_STATES
                else ""
            )
            figure = plots.convergence(runs, observer.estimates[: runs[0].states.shape[1]], observer.model.discrete)
            return [Section("Convergence from a wrong start", figures=[(figure, caption)])]
    return []


def _agree(runs: list[Run]) -> bool:
    errors = [run.states - run.estimates for run in runs]
    if len(errors) < 2 or errors[0].shape != errors[1].shape or not errors[0].size:
        return False
    return bool(np.abs(errors[0] - errors[1]).max() <= 1e-6 * np.abs(errors[0]).max())


def _simulations(result: Result) -> list[Section]:
    parts = []
    for number, simulation in enumerate(result.simulations, start=1):
        tables = simulation_tables.tables(simulation)
        caption = (
            "The root mean square error over the runs." if simulation.runs > 1 else "The true states and the estimates."
        )
        figures = [(plots.simulation(simulation, result.plant), caption)]
        if measured := simulation["observer"].consistency:
            names = simulation.names
            units = list(map(result.plant.unit_of, names))
            figures = [
                (filter_plots.consistency_figure(measured, names, units), filter_plots.caption(names)),
                *figures[: len(simulation) - 1],
            ]
        tables += response_tables(simulation)
        figures = [*tracking_figures(simulation), *figures]
        figures += response_figures(simulation) if simulation.runs > 1 else []  # a single run is drawn already
        paragraphs = [
            simulation_tables.description(simulation),
            *simulation_tables.consistency_sentences(simulation),
            *simulation_tables.notes(simulation),
        ]
        parts.append(Section(simulation_tables.title(simulation, number), [], tables, figures, paragraphs=paragraphs))
    key = (
        "These are measurements, in which every estimator meets the same noise. Each table names its window of time, "
        "and covers all runs. The root mean square (RMS) error of the whole run, or RMSI, has its 95% confidence "
        "interval. The settling time (to 2%) and the peak are those of the error's norm, against its start."
    )
    key += (
        f" Comparisons and plots show the first {simulation_tables.MOST_STATES} states."
        if any(
            len(each.names) > simulation_tables.MOST_STATES and (len(each) > 1 or not each["observer"].consistency)
            for each in result.simulations
        )
        else ""
    )
    return [Section(SIMULATION, paragraphs=[key], parts=parts)] if parts else []


_SECTIONS: list[Callable[[Result], list[Section]]] = [
    _model,
    _nonlinear,
    _sensors,
    _derivation,
    _implementation,
    _feedback,
    _loop,
    program_sections,
    _poles,
    _root_loci,
    _proof,
    _convergence,
    reach_sections,
    _of_the_method,
    _ranges,
    _simulations,
]
