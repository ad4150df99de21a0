"""The plant, as users write it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Number
from typing import Any, Self

from designkit.core.aliases import (
    Guess,
    MatrixLike,
    ParametersLike,
    PerSignal,
    RegionLike,
    ScalarLike,
    TablePoints,
    TransferFunctionLike,
)
from designkit.core.errors import DesignError, InputError, NotDerived, choose, under
from designkit.core.findings import Check, Steps
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.io.parsing.declarations import read_parameters
from designkit.io.parsing.equations import read_equations
from designkit.io.parsing.per_signal import read_names, read_region, read_sensor_range, read_units
from designkit.io.parsing.reader import Reader, read_constant
from designkit.io.parsing.tables import read_tables
from designkit.math.arithmetic import balls
from designkit.model.analysis.equilibrium import equilibrium_checks
from designkit.model.analysis.observability import Observability
from designkit.model.analysis.plant_working import model_steps
from designkit.model.analysis.sensors import SensorSelection, select_sensors
from designkit.model.bias import add_biases
from designkit.model.building import model_of
from designkit.model.delays import read_delays
from designkit.model.descriptor import explicit, folded, identity, zeros
from designkit.model.domain import cancelled_parts
from designkit.model.dynamics import Dynamics, dynamics_of, to_sympy
from designkit.model.equilibria import solved_point, with_guesses_solved
from designkit.model.foreign import check_period, control_system, is_system, system_arguments
from designkit.model.geometry import with_geometry
from designkit.model.input_rates import absorbed
from designkit.model.linear_system import LinearSystem
from designkit.model.linearisation import NoSlope, linearise
from designkit.model.model import Model
from designkit.model.no_linear_model import NoLinearModel, blank_arguments, is_solvable
from designkit.model.nonlinear.local_observability import LinearEquations, NonlinearObservability
from designkit.model.nonlinear.model import is_affine
from designkit.model.nonlinear.working import equation_steps
from designkit.model.plant_data import DEFAULT_BUDGET, Origin, PlantData
from designkit.model.sampling import DesignModel, read_sample_time
from designkit.model.transfer import realise
from designkit.model.unknown_parameters import with_unknown_parameters


class Plant(PlantData):
    """A linear, time-invariant model of the system that you want to observe.

    The model is E x' = A x + B u + G d and y = C x + D u + F n, where x is the state, u the known inputs, y the
    measured outputs, d the disturbances and n the sensor faults. Where `dt` is given, the next state x⁺ takes the place
    of x'. Only A and C are needed.

    Each matrix may be nested lists, a NumPy array, a SymPy matrix or a MATLAB literal such as ``"[0 1; -k/m 0]"``. Its
    entries may be numbers, SymPy expressions or text. A float is read as its shortest decimal, so 0.1 is exactly 1/10.

    Parameters
    ----------
    A : matrix
        The square state matrix.
    B : matrix, optional
        The input matrix, with a row for each state and a column for each input.
    C : matrix
        The output matrix, with a row for each output and a column for each state.
    D : matrix, optional
        The feedthrough matrix, with a row for each output and a column for each input. It is zero by default.
    G : matrix, optional
        How disturbances or process noise enter the state, with a row for each state and a column for each disturbance.
    F : matrix, optional
        How sensor faults enter the outputs, with a row for each output and a column for each fault.
    E : matrix, optional
        The matrix that multiplies x'; by default the identity. An invertible E is divided out. A singular one makes a
        descriptor plant, which needs the unknown-input observer.
    dt : number or expression, optional
        The sample period in seconds, if the model is already discrete. To sample a continuous plant, give the design a
        `sample_time` instead.
    states : list of str, optional
        The names of the states; by default x1, x2 and so on.
    inputs : list of str, optional
        The names of the known inputs; by default u1, u2 and so on.
    outputs : list of str, optional
        The names of the measured outputs; by default y1, y2 and so on.
    disturbances : list of str, optional
        The names of the disturbances, one for each column of G; by default d1, d2 and so on.
    faults : list of str, optional
        The names of the sensor faults, one for each column of F; by default n1, n2 and so on.
    input_delay, output_delay : number, list or mapping, optional
        How late the inputs act and the outputs arrive, in seconds: one value, or by name.
    region : mapping, optional
        Where the states and inputs lie: a low and a high end for each, in physical values. One that is left out is
        unbounded.
    angles : list of str, optional
        The states and outputs that wrap at 2π.
    unit_length : list of str, optional
        States whose squares always sum to 1, as a quaternion's do.
    units : mapping, optional
        The units of signals, by name. They label the reports and the C header, and a log is converted to them.
    sensor_range : mapping, optional
        A low and a high end for some outputs, in physical values; one may be infinite. A reading at or beyond an
        end is saturated, and counts as missing.
    unknown_parameters : list of str, optional
        Parameters that are constant but not known, and so count with the states in `nonlinear_observability`. A
        value is then only a first guess.
    parameters : mapping, optional
        For each parameter's name a value, or a mapping with any of ``value``, ``positive``, ``range``, ``varying`` and
        ``unit``. A parameter without a value stays a symbol. Once this is given, an undeclared name in text is an
        error; SymPy symbols need no declaration.
    budget : int, optional
        The most terms that a polynomial may have in symbolic work; 2000 by default. Past it, you get numbers in place
        of formulas.

    Attributes
    ----------
    A, B, C, D, G, F, E : sympy.Matrix
        The matrices, with their parameters as symbols. E is the identity unless it is singular.
    states, inputs, outputs, disturbances, faults : tuple of str
        The names of the signals.
    dt : sympy.Expr or None
        The sample period of a discrete plant.

    Raises
    ------
    InputError
        If an argument is malformed, or the shapes do not agree. The message names the argument.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -k/m 0]", B="[0; 1/m]", C="[1 0]", states=["position", "velocity"])
    >>> plant.states
    ('position', 'velocity')
    >>> plant.B.tolist()
    [[0], [1/m]]
    """

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike | None = None,
        C: MatrixLike | None = None,
        D: MatrixLike | None = None,
        *,
        G: MatrixLike | None = None,
        F: MatrixLike | None = None,
        E: MatrixLike | None = None,
        dt: ScalarLike | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        faults: Sequence[str] | None = None,
        input_delay: PerSignal | None = None,
        output_delay: PerSignal | None = None,
        region: RegionLike | None = None,
        angles: Sequence[str] | None = None,
        unit_length: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        sensor_range: RegionLike | None = None,
        unknown_parameters: Sequence[str] | None = None,
        parameters: ParametersLike | None = None,
        budget: int = DEFAULT_BUDGET,
    ) -> None:
        if is_system(A):
            raise InputError(f"is a whole {type(A).__name__}. Pass it to `Plant.from_control`.", "A")
        reader = _reader(parameters, budget)
        reader.announce(A=A, B=B, C=C, D=D, G=G, F=F, E=E)
        system = _read_system(reader, A, B, C, D, G)
        period = None if dt is None else reader.positive(dt, "dt")
        F = zeros(len(system.C), 0) if F is None else reader.matrix(F, "F", rows=len(system.C))
        E = None if E is None else reader.matrix(E, "E", *system.A.shape)
        inputs, outputs = (
            read_names(inputs, "inputs", "u", system.B.shape[1]),
            read_names(outputs, "outputs", "y", len(system.C)),
        )
        delays = (
            read_delays(input_delay, "input_delay", inputs, reader),
            read_delays(output_delay, "output_delay", outputs, reader),
        )
        super().__init__(
            system,
            read_names(states, "states", "x", len(system.A)),
            inputs,
            outputs,
            period,
            reader.parameters,
            reader.strict,
            budget,
            biases=(),
            disturbances=read_names(disturbances, "disturbances", "d", system.G.shape[1]),
            faults=read_names(faults, "faults", "n", F.shape[1]),
            fault_matrix=F,
            descriptor=E,
            unfolded=None,
            origin=Origin(),
            region={},
            input_delay=delays[0],
            output_delay=delays[1],
            signals="deviation",
            cancelled=cancelled_parts(reader.domain, [*system.entries(), *F.flat, *(() if E is None else E.flat)]),
        )
        balls.generic_point(self.parameters, self.entries)
        names = [*self.states, *self.inputs, *self.disturbances, *self.faults]
        names += [f"{name}_bias" for name in (*self.outputs, *self.inputs)]
        region = read_region(region, names, Reader(self.parameters, strict=True))
        plant = self.changed(
            region=region,
            units=read_units(units, [*names, *self.outputs]),
            sensor_range=read_sensor_range(sensor_range, self.outputs, Reader(self.parameters, strict=True)),
        )
        plant = with_geometry(folded(plant).defined_at_its_values(), angles, unit_length)
        vars(self).update(vars(with_unknown_parameters(plant, unknown_parameters)))

    @classmethod
    def from_equations(
        cls,
        equations: Sequence[str] | str,
        measurements: Mapping[str, str] | None = None,
        *,
        operating_point: Mapping[str, ScalarLike | Guess] | None = None,
        dt: ScalarLike | None = None,
        tables: Mapping[str, TablePoints] | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        faults: Sequence[str] | None = None,
        input_delay: PerSignal | None = None,
        output_delay: PerSignal | None = None,
        region: RegionLike | None = None,
        angles: Sequence[str] | None = None,
        unit_length: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        sensor_range: RegionLike | None = None,
        unknown_parameters: Sequence[str] | None = None,
        parameters: ParametersLike | None = None,
        budget: int = DEFAULT_BUDGET,
    ) -> Self:
        """Make a plant by linearising differential equations about an operating point.

        The plant's signals are deviations from that point.

        Parameters
        ----------
        equations : list of str
            The differential equations, such as ``"J*theta'' + m*g*l*sin(theta) = tau"``. They may be of any order, but
            must be linear in the highest derivatives. Each variable and its lower derivatives become states: ``theta``,
            ``theta_dot`` and so on. An equation with a new name alone on its left defines that name. They may use the
            time ``t``, conditions, and vectors and matrices, as in ``"q = [q1; q2]"`` and ``"M*q'' + K*q = tau"``.
        measurements : mapping
            For each output's name, the expression that its sensor measures. It may use a highest derivative, as an
            accelerometer does. A vector ``y`` gives the outputs ``y_1``, ``y_2`` and so on.
        operating_point : mapping, optional
            The values of states and inputs at which to linearise, which may use parameters. The others are zero.
            An entry ``{"guess": 300}`` is solved for, so that the point is an equilibrium.
        dt : number or expression, optional
            The period of difference equations, such as ``"x[k+1] = 0.5*x[k] + u[k]"``.
        tables : mapping, optional
            Lookup tables by name, each with its points ``x`` and ``y``. The equations call one like a function.
            One of over 500 points is thinned to at most 100, or any to its ``points``. A warning gives the error.
        states : list of str, optional
            The names of the states, in order. With equations, they come by default as their derivatives first appear.
        inputs : list of str, optional
            The names of the known inputs. With equations, the inputs are by default those called ``u``, ``u1``, ``u2``
            and so on.
        disturbances : list of str, optional
            The names of the disturbances, which are unknown signals that act on the state.
        faults : list of str, optional
            The names of the sensor faults, which are unknown signals that act on the measurements.
        input_delay, output_delay : number, list or mapping, optional
            How late the inputs act and the outputs arrive, in seconds: one value, or by name.
        region : mapping, optional
            Where the states and inputs lie: a low and a high end for each, in physical values. One that is left out is
            unbounded.
        angles : list of str, optional
            The states and outputs that wrap at 2π.
        unit_length : list of str, optional
            States whose squares always sum to 1, as a quaternion's do.
        units : mapping, optional
            The units of signals, by name. They label the reports and the C header, and a log is converted to them.
        sensor_range : mapping, optional
            A low and a high end for some outputs, in physical values; one may be infinite. A reading at or beyond an
            end is saturated, and counts as missing.
        unknown_parameters : list of str, optional
            Parameters that are constant but not known, and so count with the states in `nonlinear_observability`. A
            value is then only a first guess.
        parameters : mapping, optional
            For each parameter's name a value, or a mapping with any of ``value``, ``positive``, ``range``, ``varying``
            and ``unit``. A parameter without a value stays a symbol. Once this is given, an undeclared name in text is
            an error; SymPy symbols need no declaration.
        budget : int, optional
            The most terms that a polynomial may have in symbolic work; 2000 by default. Past it, you get numbers in
            place of formulas.

        Returns
        -------
        Plant
            The linear model, which keeps its `operating_point` and its nonlinear `dynamics`. If no point is given and
            the equations have no slope at the origin, it has only those, and whatever needs a matrix raises InputError.

        Raises
        ------
        InputError
            If an equation is malformed, or the model has no slope at the `operating_point` that is given.

        Examples
        --------
        A pendulum, linearised about its upright position:

        >>> import designkit as dk
        >>> plant = dk.Plant.from_equations("l*x'' + g*sin(x) = u", {"angle": "x"}, operating_point={"x": "pi"})
        >>> plant.states, plant.A.tolist()
        (('x', 'x_dot'), [[0, 1], [g/l, 0]])
        """
        reader = _reader(parameters, budget)
        names = {"states": states, "inputs": inputs, "disturbances": disturbances, "faults": faults}
        lookups, thinned = read_tables(tables)
        model = read_equations(equations, measurements, operating_point, names, reader, lookups, dt is not None)
        model, change = absorbed(model, reader, budget)
        if operating_point and model.time is not None:
            raise InputError(
                "does not apply to equations that depend on the time `t`. A filter starts at its `initial_estimate`.",
                "operating_point",
            )
        absent = None
        try:
            arguments, origin = linearise(with_guesses_solved(model, reader), reader, budget)
        except NoSlope as obstacle:
            if operating_point or not is_solvable(model, reader, budget):
                raise
            arguments, origin, reader.domain = blank_arguments(model), Origin(equations=model), set()
            where = "" if model.time else " The point is the origin, since no `operating_point` is given."
            absent = NoLinearModel(obstacle.cause + where, obstacle.key)
        arguments |= {"region": region, "units": units, "input_delay": input_delay, "output_delay": output_delay}
        arguments["sensor_range"] = sensor_range
        arguments["dt"] = None if dt is None else reader.positive(dt, "dt")
        origin = origin._replace(steps=(*change, *origin.steps), warnings=(*thinned, *origin.warnings))
        plant = cls._derived("equations", arguments, origin, reader, budget)
        plant = with_geometry(plant, angles, unit_length)
        return with_unknown_parameters(plant.changed(system=absent) if absent else plant, unknown_parameters)

    @classmethod
    def from_transfer_function(
        cls,
        transfer_function: TransferFunctionLike,
        *,
        dt: ScalarLike | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        input_delay: PerSignal | None = None,
        output_delay: PerSignal | None = None,
        region: RegionLike | None = None,
        units: Mapping[str, str] | None = None,
        sensor_range: RegionLike | None = None,
        parameters: ParametersLike | None = None,
        budget: int = DEFAULT_BUDGET,
    ) -> Self:
        """Make a plant from a transfer function.

        With one output, the plant is in observable canonical form, and a factor that the numerator and the denominator
        of one quotient share stays as a mode. With several outputs, the realisation is minimal.

        Parameters
        ----------
        transfer_function : str, mapping or list
            An expression in s such as ``"K/(tau*s + 1)"``, or in z where `dt` is given. It may also be a mapping with a
            ``numerator`` and a ``denominator``, each an expression or coefficients from the highest power down. For
            several signals, give a row of these for each output.
        dt : number or expression, optional
            The sample period in seconds, if the model is already discrete. To sample a continuous plant, give the
            design a `sample_time` instead.
        states : list of str, optional
            The names of the states; by default x1, x2 and so on.
        inputs : list of str, optional
            The names of the known inputs; by default u1, u2 and so on.
        outputs : list of str, optional
            The names of the measured outputs; by default y1, y2 and so on.
        input_delay, output_delay : number, list or mapping, optional
            How late the inputs act and the outputs arrive, in seconds: one value, or by name.
        region : mapping, optional
            Where the states and inputs lie: a low and a high end for each, in physical values. One that is left out is
            unbounded.
        units : mapping, optional
            The units of signals, by name. They label the reports and the C header, and a log is converted to them.
        sensor_range : mapping, optional
            A low and a high end for some outputs, in physical values; one may be infinite. A reading at or beyond an
            end is saturated, and counts as missing.
        parameters : mapping, optional
            For each parameter's name a value, or a mapping with any of ``value``, ``positive``, ``range``, ``varying``
            and ``unit``. A parameter without a value stays a symbol. Once this is given, an undeclared name in text is
            an error; SymPy symbols need no declaration.
        budget : int, optional
            The most terms that a polynomial may have in symbolic work; 2000 by default. Past it, you get numbers in
            place of formulas.

        Returns
        -------
        Plant
            A state-space model with this transfer function.

        Raises
        ------
        InputError
            If an argument is malformed, or the transfer function is not proper.

        Examples
        --------
        >>> import designkit as dk
        >>> dk.Plant.from_transfer_function("1/(s^2 + 3*s + 2)").A.tolist()
        [[-3, 1], [-2, 0]]
        """
        reader = _reader(parameters, budget)
        with under("transfer_function"):
            arguments, origin = realise(transfer_function, dt is not None, reader, budget)
        period = None if dt is None else reader.positive(dt, "dt")
        arguments |= {"dt": period, "states": states, "inputs": inputs, "outputs": outputs, "region": region}
        arguments |= {"units": units, "sensor_range": sensor_range}
        for key, delay in {"input_delay": input_delay, "output_delay": output_delay}.items():
            if delay is not None and arguments.setdefault(key, delay) is not delay:
                raise InputError("is given twice: the transfer function has a delay too.", key)
        return cls._derived("transfer_function", arguments, origin, reader, budget)

    @classmethod
    def _derived(cls, key: str, arguments: Mapping[str, Any], origin: Origin, reader: Reader, budget: int) -> Self:
        try:
            plant = cls(**arguments, parameters=reader.parameters, budget=budget)
        except InputError as error:
            raise InputError(f"the resulting {error}", key) if len(error.key) == 1 else error from None
        cancelled = cancelled_parts(reader.domain, plant.entries)
        with under(key):
            plant = plant.changed(cancelled=cancelled).defined_at_its_values()
        return plant.changed(origin=origin, strict_names=reader.strict).defined_at_its_values()

    @classmethod
    def from_control(cls, system: Any, **options: Any) -> Self:
        """Make a plant from a system of python-control, SciPy or SymPy, keeping its signal names and its period.

        Parameters
        ----------
        system : object
            A state-space system or a transfer function from one of those libraries.
        **options : Any
            Further arguments of `Plant`, or of `from_transfer_function`, such as ``states`` or ``parameters``. ``dt``
            can supply a period that the system leaves unspecified, but cannot change one. To sample a continuous plant,
            give the design a ``sample_time``.

        Returns
        -------
        Plant
            The same model.

        Raises
        ------
        InputError
            If the system is of another kind, or its period is unspecified or disagrees with ``dt``.

        Examples
        --------
        >>> import control
        >>> import designkit as dk
        >>> plant = dk.Plant.from_control(control.tf([1], [1, 3, 2], inputs="force", outputs="position"))
        >>> plant.inputs, plant.outputs
        (('force',), ('position',))
        """
        own = system_arguments(system)
        arguments = own | options
        if arguments["dt"] is True:
            raise InputError("the system is discrete but its period is unspecified; pass `dt`.", "dt")
        plant = cls.from_transfer_function(**arguments) if "transfer_function" in arguments else cls(**arguments)
        if "dt" in options:
            check_period(system, own["dt"], plant)
        return plant

    def __repr__(self) -> str:
        signals = ", ".join(f"{kind}={list(getattr(self, kind))}" for kind in ("states", "inputs", "outputs"))
        return f"Plant({signals}, dt={self.dt}, parameters={list(self.parameters)})"

    def _repr_markdown_(self) -> str:
        steps = model_steps(self) if self.has_linear_model else equation_steps(self.nonlinear_observability())
        return Steps(steps)._repr_markdown_()

    A = property(lambda self: to_sympy(self.system.A), doc="The state matrix, in SymPy.")
    B = property(lambda self: to_sympy(self.system.B), doc="The input matrix, in SymPy.")
    C = property(lambda self: to_sympy(self.system.C), doc="The output matrix, in SymPy.")
    D = property(lambda self: to_sympy(self.system.D), doc="The feedthrough matrix, in SymPy.")
    G = property(lambda self: to_sympy(self.system.G), doc="The disturbance matrix, in SymPy.")
    F = property(lambda self: to_sympy(self.fault_matrix), doc="How unknown signals enter the sensors, in SymPy.")
    E = property(lambda self: to_sympy(self.matrices.get("E", identity(self.order))), doc="Singular, or the identity.")

    @cached_property
    def model(self) -> Model:
        """The equations as designkit computes with them, in which a mass matrix stays a matrix."""
        return model_of(self)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The equations x' = f(x, u, d) and y = h(x, u, n), of which A to D are the linearisation."""
        return dynamics_of(self)

    def at(self, /, **values: ScalarLike) -> Self:
        """Give values to some of the plant's parameters.

        Parameters
        ----------
        **values : number or str
            A value for each parameter that should change, by name.

        Returns
        -------
        Plant
            A copy with these values. Its matrices keep their symbols.

        Raises
        ------
        InputError
            If a name is not a parameter, a value breaks a declared sign or range, or the model is undefined there.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant("[0 k; 0 0]", C="[1 0]")
        >>> plant.at(k=2).observability().rank, plant.at(k=0).observability().rank
        (2, 1)
        """
        parameters = dict(self.parameters)
        for name, value in values.items():
            parameter = parameters[choose(name, parameters, name, exactly=True)]
            with under(name):
                parameters[name] = parameter.with_value(read_constant(value, ""))
        plant = self.changed(parameters=Parameters(parameters.values()))
        if self.origin.equations and self.origin.equations.guessed:
            plant = plant.changed(parameters=solved_point(self.origin.equations, plant.parameters))
        if self.unfolded and not self.biases:
            plant = plant.changed(system=self.unfolded.system, descriptor=self.unfolded.E, unfolded=None)
        reader = plant.reader()
        for name, matrix in plant.matrices.items():
            reader.matrix(matrix, name)
        if plant.dt is not None:
            reader.positive(plant.dt, "dt")
        return folded(plant).defined_at_its_values()

    def defined_at_its_values(self) -> Self:
        for part in self.domain:
            self.reader().real(part)
        with under("operating_point"):
            for value in (value for values in self.operating_point or () for value in values.values()):
                self.reader().real(value)
        return self

    def to_control(self, sample_time: ScalarLike | None = None) -> Any:
        """Convert the plant to a python-control system.

        Parameters
        ----------
        sample_time : number or expression, optional
            The period in seconds at which to sample a continuous plant, with a zero-order hold.

        Returns
        -------
        control.StateSpace
            The system from u to y, with the same signal names. G and F are left out.

        Raises
        ------
        DesignError
            If a parameter has no value.
        InputError
            If the sample time is not valid, or E is singular.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> plant.to_control(sample_time=0.1).dt
        0.1
        """
        model = DesignModel(
            self.require_ordinary("to_control"),
            read_sample_time(sample_time, self, Reader(self.parameters, strict=True)),
        )
        if self.delayed:
            raise DesignError("A python-control system cannot hold the plant's delays.")
        if missing := model.missing(*model.expressions):
            raise DesignError(f"The plant needs values for {text.named(missing)}; see `at`.")
        return control_system(model.floats, model, self.inputs, self.outputs, self.states)

    def with_bias(self, *, sensors: Sequence[str] | str = (), inputs: Sequence[str] | str = ()) -> Self:
        """Add constant, unknown biases to the model, so that an observer can estimate them.

        Where the plant has G, each bias adds a column to it, so that a Kalman filter can let the bias wander.

        Parameters
        ----------
        sensors : str or list of str, optional
            The names of the outputs that have a constant bias. Each adds a state called ``NAME_bias``.
        inputs : str or list of str, optional
            The names of the inputs that have a constant bias. Each adds a state called ``NAME_bias``.

        Returns
        -------
        Plant
            A copy with the bias states last: first the sensors', and then the inputs'.

        Raises
        ------
        InputError
            If a name is not one of the plant's, or E is singular.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> plant.with_bias(sensors="y1").states
        ('x1', 'x2', 'y1_bias')
        """
        return add_biases(
            add_biases(self.require_ordinary("bias") if sensors or inputs else self, sensors, on_sensor=True),
            inputs,
            on_sensor=False,
        )

    def observability(self) -> Observability:
        """Find out whether the outputs reveal the whole state.

        Returns
        -------
        Observability
            The rank, the unobservable modes, the margin, and the conditions on the parameters under which observability
            is lost.

        Examples
        --------
        A tachometer reveals the angle of a mass on a spring, unless the stiffness k is zero:

        >>> import designkit as dk
        >>> analysis = dk.Plant("[0 1; -k -1]", C="[0 1]").observability()
        >>> analysis.rank, analysis.lost_when
        (2, [[k]])
        """
        return self._observability

    @cached_property
    def _observability(self) -> Observability:
        try:
            return Observability(self if self.descriptor is None else explicit(self, self.system.C))
        except NotDerived as obstacle:
            return Observability(self, obstacle)

    def nonlinear_observability(self) -> NonlinearObservability:
        """Find out whether the equations themselves reveal the states and the `unknown_parameters`.

        It needs neither values nor an operating point. Inputs are taken as generic.

        Returns
        -------
        NonlinearObservability
            The rank, what is not locally observable and why, and where the rank is lost.

        Examples
        --------
        A sensor with an unknown gain cannot tell that gain from the size of the state:

        >>> import designkit as dk
        >>> plant = dk.Plant.from_equations("x' = -a*x", {"y": "k*x"}, unknown_parameters=["a", "k"])
        >>> analysis = plant.nonlinear_observability()
        >>> analysis.rank, analysis.unobservable
        (2, ['x', 'k'])
        >>> print(analysis.symmetries[0])
        Scaling `x` by λ, and `k` by 1/λ, changes no output.
        """
        return self._nonlinear_observability

    @cached_property
    def _nonlinear_observability(self) -> NonlinearObservability:
        used = self.parameters.used_in(self.entries)
        if self.needs_nonlinear_analysis or (
            self.descriptor is None and any(self.parameters[name].varying for name in used)
        ):
            return NonlinearObservability(self)
        return LinearEquations(self.observability())

    @cached_property
    def needs_nonlinear_analysis(self) -> bool:
        """Whether the equations can reveal something that A and C do not."""
        if self.unknown_parameters or self.unit_length or not self.has_linear_model:
            return True
        return self.origin.equations is not None and not is_affine(self.origin.equations)

    def require_linear_model(self) -> Self:
        if isinstance(self.system, NoLinearModel):
            self.system.refuse()
        return self

    @cached_property
    def equilibrium_checks(self) -> list[Check]:
        return equilibrium_checks(self)

    def require_ordinary(self, key: str) -> Self:
        if self.descriptor is not None:
            raise InputError("is not available for a plant whose E is singular, but `unknown_input` is.", key)
        return self

    def select_sensors(self, candidates: Mapping[str, MatrixLike], *, keep_outputs: bool = True) -> SensorSelection:
        """Find the smallest sets of sensors that make the plant observable, and those that make it detectable.

        Parameters
        ----------
        candidates : mapping
            For each possible sensor's name, what it measures: a linear expression in the states, such as
            ``"beta + psi"``, or rows of C.
        keep_outputs : bool, optional
            Whether the candidates add to the plant's outputs, which is the default, or replace them.

        Returns
        -------
        SensorSelection
            The smallest sets for each goal, with the largest observability margin first.

        Raises
        ------
        InputError
            If a candidate is malformed, or E is singular.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant("[0 1; 0 -1]", C="[1 0]", states=["angle", "speed"])
        >>> found = plant.select_sensors({"encoder": "angle", "tachometer": "speed"}, keep_outputs=False)
        >>> [each.sensors for each in found.observable]
        [('encoder',)]
        """
        return select_sensors(self.require_ordinary("candidates"), candidates, keep_outputs)


def _reader(parameters: Mapping[Any, Any] | None, budget: Any) -> Reader:
    with under("parameters"):
        declared = parameters if isinstance(parameters, Parameters) else read_parameters(parameters or {})
    if isinstance(budget, bool) or not isinstance(budget, int) or budget < 1:
        raise InputError("expected a whole number of terms, at least 1.", "budget")
    return Reader(declared, strict=parameters is not None)


def _read_system(reader: Reader, A: Any, B: Any, C: Any, D: Any, G: Any) -> LinearSystem:
    A = reader.matrix(A, "A")
    order = len(A)
    if A.shape != (order, order):
        raise InputError(f"is {order}×{A.shape[1]} but must be square.", "A")
    if C is None:
        raise InputError("is missing; an observer needs at least one output.", "C")
    C = reader.matrix(C, "C", columns=order)
    B, G = (zeros(order, 0) if M is None else reader.matrix(M, key, rows=order) for M, key in ((B, "B"), (G, "G")))
    table = [] if D is None or (isinstance(D, Number | str) and D in (0, "0")) else reader.rows(D, "D")
    entries = [entry for row in table for entry in row]
    gives_an_input = len(C) == 1 and not B.size  # without B, a D that fits says how many inputs there are
    if not entries or (len(entries) == 1 and not gives_an_input and reader.matrix(table, "D")[0, 0] == 0):
        reader.matrices["D"] = zeros(len(C), B.shape[1]) if B.size else None
        return LinearSystem(A, B, C, zeros(len(C), B.shape[1]), G)
    D = reader.matrix(table if isinstance(D, str) else D, "D", rows=len(C), columns=B.shape[1] or None)
    return LinearSystem(A, B if B.size else zeros(order, D.shape[1]), C, D, G)
