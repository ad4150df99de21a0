"""The public interface, which `import designkit` gives."""

from designkit.core.aliases import (
    AdaptationLike,
    CovarianceLike,
    MatrixLike,
    ParametersLike,
    PerSignal,
    PolesLike,
    RegionLike,
    ScalarLike,
    SignalsLike,
    TransferFunctionLike,
)
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Checks, Step, Steps
from designkit.design.base import Design
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.consistency import Consistency
from designkit.experiments.fitting.findings import FittedValue
from designkit.experiments.fitting.validation import Validation
from designkit.experiments.performance import Performance
from designkit.experiments.simulate import Simulation, simulate
from designkit.experiments.sweeps import Sweep, sweep
from designkit.math.numeric.frequency import LoopMargins, Realization
from designkit.math.numeric.innovation_tests import InnovationTests
from designkit.methods.constrained.design import constrained_observer
from designkit.methods.constrained.observer import ConstrainedObserver
from designkit.methods.extended_kalman.design import extended_kalman_observer
from designkit.methods.extended_kalman.observer import ExtendedKalmanObserver
from designkit.methods.given import given_observer
from designkit.methods.kalman.design import kalman_observer
from designkit.methods.lmi import lmi_observer
from designkit.methods.luenberger import place_observer
from designkit.methods.reduced.design import reduced_observer
from designkit.methods.state_feedback import given_controller, lqr_controller, place_controller
from designkit.methods.unknown_input.design import unknown_input_observer
from designkit.methods.unknown_input.observer import UnknownInputObserver
from designkit.methods.unknown_input.sample_time_study import SampleTimeStudy
from designkit.model.analysis.loss_cases import LossCase
from designkit.model.analysis.observability import Observability
from designkit.model.analysis.sensors import SensorSelection, SensorSet
from designkit.model.dynamics import Dynamics
from designkit.model.modes import Mode
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.plant import Plant
from designkit.model.plant_data import OperatingPoint
from designkit.program.estimator import Estimator
from designkit.program.running import ExtendedKalmanFilter
from designkit.program.running_loop import RunningLoop
from designkit.program.status import Status
from designkit.program.track import Track
from designkit.report.output import write_report
from designkit.report.plotting import plot_bode, plot_convergence, plot_poles, plot_simulation, plot_sweep
from designkit.result import Result
from designkit.workflows.export import export_c
from designkit.workflows.fit import Fit, fit
from designkit.workflows.recheck import recheck
from designkit.workflows.replay import Replay, replay
from designkit.workflows.study import run

__all__ = [
    "AdaptationLike",
    "Check",
    "Checks",
    "Compensator",
    "Consistency",
    "ConstrainedObserver",
    "Controller",
    "CovarianceLike",
    "Design",
    "DesignError",
    "Dynamics",
    "Estimator",
    "ExtendedKalmanFilter",
    "ExtendedKalmanObserver",
    "Fit",
    "FittedValue",
    "InnovationTests",
    "InputError",
    "LoopMargins",
    "LossCase",
    "MatrixLike",
    "Mode",
    "NonlinearObservability",
    "Observability",
    "Observer",
    "ObserverDesign",
    "OperatingPoint",
    "ParametersLike",
    "PerSignal",
    "Performance",
    "Plant",
    "PolesLike",
    "Realization",
    "RegionLike",
    "Replay",
    "Result",
    "RunningLoop",
    "SampleTimeStudy",
    "ScalarLike",
    "SensorSelection",
    "SensorSet",
    "SignalsLike",
    "Simulation",
    "Status",
    "Step",
    "Steps",
    "Sweep",
    "Track",
    "TransferFunctionLike",
    "UnknownInputObserver",
    "Validation",
    "constrained_observer",
    "export_c",
    "extended_kalman_observer",
    "fit",
    "given_controller",
    "given_observer",
    "kalman_observer",
    "lmi_observer",
    "lqr_controller",
    "place_controller",
    "place_observer",
    "plot_bode",
    "plot_convergence",
    "plot_poles",
    "plot_simulation",
    "plot_sweep",
    "recheck",
    "reduced_observer",
    "replay",
    "run",
    "simulate",
    "sweep",
    "unknown_input_observer",
    "write_report",
]
