"""What a report says, in order, whatever its format."""

import contextlib

import numpy as np

from designkit.core.errors import DesignError
from designkit.core.findings import Section, Table, step
from designkit.core.formatting import text
from designkit.core.parameters import Parameter
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.convergence import Run, converge
from designkit.experiments.validity import is_nonlinear
from designkit.model.analysis.plant_working import model_steps, observability_steps
from designkit.model.formulas.named_plant import named_model
from designkit.model.nonlinear.working import equation_steps, nonlinear_steps
from designkit.report import filter_plots, overview, plots, simulation_tables
from designkit.report.convergence_proof import proof_sections
from designkit.report.numbers import listing
from designkit.report.reach import reach_sections
from designkit.report.response_plot import response_figures
from designkit.report.response_table import response_tables
from designkit.result import Result
from designkit.verify.profiles import profiles
from designkit.verify.stable import fixed_gain_families


def sections(result: Result) -> list[Section]:
    plant, observer, controller = result.plant, result.observer, result.controller
    parameters = {
        name: each for source in (plant, *(d.plant for d in result.designs)) for name, each in source.parameters.items()
    }
    tables = [_parameter_table(list(parameters.values()))] if parameters else []
    if result.uses_linear_model or not plant.needs_nonlinear_analysis:
        found = [
            Section("The model", model_steps(plant), tables),
            Section("Observability", observability_steps(plant, plant.observability())),
        ]
    else:
        found = [Section("The model", equation_steps(plant.nonlinear_observability()), tables)]
    found += _nonlinear(result)
    if result.sensors:
        found.append(_sensors(result))
    if observer and observer.steps:
        found.append(Section("Derivation of the observer", list(observer.steps)))
    if observer and (equations := observer.equations()):
        numbers = listing(observer) if isinstance(observer, Observer) else ""
        found.append(Section("The observer, ready to implement", equations, listing=numbers))
    if controller:
        sampling = [] if observer else named_model(controller.model).steps()
        found.append(Section("State feedback", [*sampling, *controller.steps]))
    if result.compensator:
        found.append(_loop(result))
    return [
        *found,
        *_poles(result),
        *_root_loci(result),
        *proof_sections(result.fixed_gain_observer),
        *_convergence(observer),
        *reach_sections(result),
        *(observer.sections() if observer else []),
        *_ranges(result),
        *_simulations(result),
    ]


def _nonlinear(result: Result) -> list[Section]:
    if not result.plant.needs_nonlinear_analysis:
        return []
    return [Section("Observability of the equations", nonlinear_steps(result.plant.nonlinear_observability()))]


def _parameter_table(parameters: list[Parameter]) -> Table:
    columns = zip(("Parameter", "Value", "Unit", "Sign", "Range"), *map(_parameter_row, parameters), strict=True)
    headings, *rows = zip(*(column for column in columns if any(column[1:])), strict=True)
    return Table(headings, rows)


def _parameter_row(parameter: Parameter) -> tuple[str, ...]:
    value = "symbolic" if parameter.value is None else f"{float(parameter.value):.10g}"
    value = value if parameter.definition is None else f"{text.formula(parameter.definition)} = {value}"
    limits = "{:.10g} to {:.10g}".format(*map(float, parameter.range)) if parameter.range else ""
    return f"`{parameter.symbol.name}`", value, parameter.unit, parameter.sign.replace("real", "any"), limits


def _sensors(result: Result) -> Section:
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
    return Section(
        "Sensor selection", [step("The smallest sets", sentence)], [Table(("Goal", "Sensors", "Margin"), rows)]
    )


def _loop(result: Result) -> Section:
    compensator, rows = result.compensator, overview.margin_rows(result)
    assert compensator is not None
    figures = []
    if not compensator.obstacle:
        caption = "The loop broken at each plant input, with any others closed. Its margins are measurements."
        figures = [(plots.bode(compensator.open_loop, result.plant.inputs), caption)]
    return Section(
        "The closed loop", list(compensator.steps), [Table(overview.MARGIN_HEADINGS, rows)] if rows else [], figures
    )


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
        proofs = [
            str(check) for id, check in result.checks.items() if id.endswith(("_ranges", "_scheduled", "_varying"))
        ]
        figure = plots.over_ranges(swept, result.plant.states)
        return [Section("Over the parameters' ranges", figures=[(figure, caption)], paragraphs=proofs)]
    return []


def _convergence(observer: ObserverDesign | None) -> list[Section]:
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
        tables = [simulation_tables.headline_table(simulation), simulation_tables.detail_table(simulation)]
        caption = (
            "The root mean square error over the runs." if simulation.runs > 1 else "The true states and the estimates."
        )
        figures = [(plots.simulation(simulation, result.plant), caption)]
        if measured := simulation["observer"].consistency:
            figures = [
                (filter_plots.consistency_figure(measured, simulation.names), filter_plots.CAPTION),
                *figures[: len(simulation) - 1],
            ]
        tables += response_tables(simulation)
        figures += response_figures(simulation) if simulation.runs > 1 else []  # a single run is drawn already
        paragraphs = [
            simulation_tables.description(simulation),
            *simulation_tables.consistency_sentences(simulation),
            *simulation_tables.notes(simulation),
        ]
        parts.append(Section(simulation_tables.title(simulation, number), [], tables, figures, paragraphs=paragraphs))
    key = (
        "These are measurements, in which every estimator meets the same noise. RMSI is the root mean square error "
        "over all runs and samples, with its 95% confidence interval, and late RMS that of the second half. Settling "
        "(to 2%) and the peak are those of the error's norm, against its start. Updates are a mean per sample."
    )
    key += (
        f" The first {simulation_tables.MOST_STATES} states are shown."
        if any(len(each.names) > simulation_tables.MOST_STATES for each in result.simulations)
        else ""
    )
    return [Section("Simulation", paragraphs=[key], parts=parts)] if parts else []
