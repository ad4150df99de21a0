"""The report's section on the proof of convergence."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from designkit.core.findings import Section
from designkit.design.convergence.working import proof_steps
from designkit.design.observer import Observer
from designkit.experiments.envelope import Envelope, errors_under_envelope
from designkit.report.drawing import BLUE, COLUMN_WIDTH, ORANGE

_TITLE = "Proof of convergence"


def proof_sections(observer: Observer | None) -> list[Section]:
    if observer is None or (found := observer.convergence) is None:
        return []
    if found.certificate is None:
        return [Section(_TITLE, checks=(found.check.id,))]
    envelope = errors_under_envelope(found.certificate, observer.gain_value)
    caption = (
        "Simulated errors from random starts, each against its initial size, under the proved envelope. Inputs and "
        "parameters are constant in each run, and a curve ends where its run leaves the region, or where its error is "
        "too small to resolve."
    )
    steps = proof_steps(found.certificate)
    return [Section(_TITLE, steps, figures=[(_figure(envelope), caption)], checks=(found.check.id,))]


def _figure(envelope: Envelope) -> Figure:
    figure = Figure(figsize=(COLUMN_WIDTH, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="time (s)", ylabel="error norm / initial norm", yscale="log")
    runs = axes.plot(envelope.time, envelope.errors, color=BLUE, linewidth=0.8, alpha=0.7)
    (bound,) = axes.plot(envelope.time, envelope.bound, color=ORANGE, linewidth=2)
    axes.set_ylim(min(envelope.bound[-1], 1) / 1000, 2 * envelope.bound[0])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.legend([bound, runs[0]], ["proved envelope", "simulated"], loc="upper right")
    return figure
