"""One function of a program in LLVM's language, for one run or for several in vector lanes.

In lanes, each entry of an array is a vector with a number for each run. A block under a condition runs if any lane
meets it, and a mask keeps the other lanes' stores from taking effect. No operation is fused or reordered, so every
lane has exactly the digits that Python gives.
"""

import math
import struct
from collections.abc import Sequence

import numpy as np

from designkit.program.backends.llvm.module import Module
from designkit.program.backends.trigonometry import SINE_AND_COSINE
from designkit.program.graph.nodes import LIBRARY, Node, Place, Value
from designkit.program.graph.statements import (
    Comment,
    Copy,
    Function,
    Loop,
    Statement,
    Store,
    When,
    operands,
    unknown,
)
from designkit.program.graph.variables import Kind, Variable
from designkit.program.number_format import stored

_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_ON_FLOATS |= {"less": "fcmp olt", "at_most": "fcmp ole", "equal": "fcmp oeq", "unequal": "fcmp une"}
_ON_INTEGERS = {"add": "add", "sub": "sub", "mul": "mul", "rem": "urem", "bit_or": "or", "bit_and": "and"}
_ON_INTEGERS |= {"less": "icmp slt", "at_most": "icmp sle", "equal": "icmp eq", "unequal": "icmp ne"}
_ON_INTEGERS |= {"and": "and", "or": "or"}
_FLOATS = ("real", "double")
_WAVES = ("sin", "cos")
_BY_A_CALL = ("call", *_WAVES)
_ANGLES_AT_ONCE = 4
_LONGEST_INLINED, _SHORTEST_STRAIGHT = 30, 100  # statements


def defined(module: Module, function: Function, masked: bool) -> str:
    """Its name in the module, to which it is added if it is new. One that is `masked` takes a mask last."""
    key = (function, masked, module.lanes)
    if key not in module.names:
        name = module.names[key] = f"function{len(module.names)}"
        module.parts.append(_Emitter(module, function, masked).definition(name))
    return module.names[key]


class _Emitter:
    """A value is `varying` if it may differ between lanes. Counters, and what follows from them alone, do not."""

    def __init__(self, module: Module, function: Function, masked: bool) -> None:
        self._module = module
        self._function = function
        self._lanes = module.lanes
        self._mask = "%mask" if masked else ""
        self._values: dict[Node, str] = {}
        self._varying: set[Node] = set()
        self._addresses = {parameter: f"%p{k}" for k, parameter in enumerate(function.parameters)}
        self._angles: list[Node] = []  # those of this block's sines and cosines
        self._waves: dict[Node, tuple[str, int]] = {}  # the array that has both for an angle, and its lane there
        self._locals: list[str] = []
        self._lines: list[str] = []
        self._count = 0

    def definition(self, name: str) -> str:
        function, module = self._function, self._module
        parameters = ["ptr noalias %state"] if function.changed and not _takes_arrays(function) else ["ptr %state"]
        parameters += [
            f"ptr %p{k}" if parameter.shape else f"{module.type(parameter.kind)} %p{k}"
            for k, parameter in enumerate(function.parameters)
        ]
        parameters += [f"{module.type('bool')} %mask"] if self._mask else []
        self._block(function.body)
        result = function.result
        kind = module.type(result.kind) if type(result) is Node else "void"
        ending = f"ret {self._typed(result, result.kind)}" if type(result) is Node else "ret void"
        attribute = "alwaysinline" if function.length <= _LONGEST_INLINED else "noinline"
        attribute += " optnone" * _is_straight(function)
        heading = f"define internal {kind} @{name}({', '.join(parameters)}) nounwind {attribute} {{"
        return "\n".join([heading, *self._locals, *self._lines, ending, "}"])

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _do(self, instruction: str) -> str:
        self._count += 1
        name = f"%v{self._count}"
        self._lines.append(f"{name} = {instruction}")
        return name

    def _local(self, kind: str) -> str:
        name = f"%{self._fresh()}"
        self._locals.append(f"{name} = alloca {kind}")
        return name

    def _value(self, value: Value, kind: Kind, varying: bool = True) -> str:
        if type(value) is Node and value in self._varying:
            return self._values[value]
        scalar = self._module.type(kind, False)
        spread = varying and self._lanes > 1
        if type(value) is not Node:
            number = self._number(value, kind)
            return f"splat ({scalar} {number})" if spread else number
        if not spread:
            return self._values[value]
        vector = self._module.type(kind)
        first = self._do(f"insertelement {vector} poison, {scalar} {self._values[value]}, i32 0")
        return self._do(f"shufflevector {vector} {first}, {vector} poison, <{self._lanes} x i32> zeroinitializer")

    def _typed(self, value: Value, kind: Kind, varying: bool = True) -> str:
        return f"{self._module.type(kind, varying)} {self._value(value, kind, varying)}"

    def _number(self, value: Value, kind: Kind) -> str:
        if kind not in _FLOATS:
            return str(int(value))
        if kind == "real" and self._module.precision == "float32" and math.isfinite(value):
            value = float(stored(np.array(value), "float32"))
        return "0x" + struct.pack(">d", value).hex()

    def _block(self, body: Sequence[Statement]) -> None:
        outer = self._angles, dict(self._waves)
        self._angles = list(dict.fromkeys(node.args[0] for node in body if type(node) is Node and node.op in _WAVES))
        for statement in body:
            if isinstance(statement, Node):
                self._node(statement)
            elif isinstance(statement, Store):
                self._store(statement.place, self._value(statement.value, statement.place.variable.kind))
            elif isinstance(statement, When):
                self._when(statement)
            elif isinstance(statement, Loop):
                self._loop(statement)
            elif isinstance(statement, Copy):
                self._copy(statement)
            elif not isinstance(statement, Comment):
                unknown(statement)
        self._angles, self._waves = outer

    def _node(self, node: Node) -> None:
        from_memory = node.op in _BY_A_CALL or (node.op == "load" and not node.args[0].variable.is_constant)
        varying = from_memory or not self._varying.isdisjoint(operands(node))
        if varying:
            self._varying.add(node)
        self._values[node] = self._operation(node, varying)

    def _operation(self, node: Node, varying: bool) -> str:
        op, args, kind = node.op, node.args, node.kind
        if op in _ON_INTEGERS or op in _ON_FLOATS:
            kind = (args[0] if type(args[0]) is Node else args[1]).kind
            instruction = (_ON_FLOATS if kind in _FLOATS else _ON_INTEGERS)[op]
            left = self._typed(args[0], kind, varying)
            return self._do(f"{instruction} {left}, {self._value(args[1], kind, varying)}")
        if op == "load":
            return self._load(args[0])
        if op == "rare":
            return self._values[args[0]]
        if op == "neg":
            negated = self._typed(args[0], kind, varying)
            return self._do(
                f"fneg {negated}" if kind in _FLOATS else f"mul {negated}, {self._value(-1, kind, varying)}"
            )
        if op == "not":
            return self._do(f"xor {self._typed(args[0], 'bool', varying)}, {self._value(True, 'bool', varying)}")
        if op == "select":
            parts = [self._typed(args[0], "bool", varying), *(self._typed(arg, kind, varying) for arg in args[1:])]
            return self._do(f"select {', '.join(parts)}")
        if op == "finite":
            kind = args[0].kind
            size = self._library("fabs", kind, args, varying)
            return self._do(
                f"fcmp olt {self._module.type(kind, varying)} {size}, {self._value(math.inf, kind, varying)}"
            )
        if op == "convert":
            return self._converted(args[0], kind, varying)
        if op in _WAVES and self._function is not SINE_AND_COSINE:
            return self._wave(node)
        if op in LIBRARY:
            return self._library(op, kind, args, varying)
        if op == "call":
            return self._call(args[0], args[1:])
        return unknown(node)

    def _library(self, name: str, kind: Kind, arguments: Sequence[Value], varying: bool) -> str:
        callee = self._module.library(name, kind, len(arguments), varying)
        passed = ", ".join([self._typed(argument, kind, varying) for argument in arguments])
        return self._do(f"call {self._module.type(kind, varying)} @{callee}({passed})")

    def _wave(self, node: Node) -> str:
        angle, double, own = node.args[0], self._module.type("double"), self._module.type(node.kind)
        if angle not in self._waves:
            self._take_waves(angle)
        both, lane = self._waves[angle]
        position = _WAVES.index(node.op) * (1 if self._lanes > 1 else _ANGLES_AT_ONCE) + lane
        value = self._do(
            f"load {double}, ptr {self._do(f'getelementptr {double}, ptr {both}, i32 {position}')}, align 4"
        )
        return value if own == double else self._do(f"fptrunc {double} {value} to {own}")

    def _take_waves(self, angle: Node) -> None:
        """A single run fills the lanes with those of the block's angles that are known by now."""
        module = self._module if self._lanes > 1 else self._module.with_lanes(_ANGLES_AT_ONCE)
        vector, angles = module.type("double"), [angle]
        if self._lanes > 1:
            passed = self._converted(angle, "double", True)
        else:
            known = [other for other in self._angles if other in self._values and other not in self._waves]
            angles, passed = list(dict.fromkeys([angle, *known]))[:_ANGLES_AT_ONCE], "zeroinitializer"
            for lane, other in enumerate(angles):
                entry = self._converted(other, "double", True)
                passed = self._do(f"insertelement {vector} {passed}, double {entry}, i32 {lane}")
        both = self._local(f"[2 x {vector}]")
        callee = defined(module, SINE_AND_COSINE, False)
        self._lines.append(f"call void @{callee}(ptr %state, {vector} {passed}, ptr {both})")
        self._waves |= {other: (both, lane) for lane, other in enumerate(angles)}

    def _converted(self, node: Node, kind: Kind, varying: bool) -> str:
        source, target = (self._module.type(part, varying) for part in (node.kind, kind))
        value = self._value(node, node.kind, varying)
        if source == target:
            return value
        if node.kind in _FLOATS and kind not in _FLOATS:  # a lane that is masked out may hold anything
            return self._do(f"freeze {target} {self._do(f'fptosi {source} {value} to {target}')}")
        if node.kind in _FLOATS:
            instruction = "fpext" if kind == "double" else "fptrunc"
        elif kind in _FLOATS:
            instruction = "uitofp" if node.kind == "bool" else "sitofp"
        else:
            instruction = "zext" if node.kind == "bool" else "sext" if kind == "count" else "trunc"
        return self._do(f"{instruction} {source} {value} to {target}")

    def _call(self, function: Function, arguments: Sequence[Value]) -> str:
        passed = ["ptr %state"]
        for parameter, argument in zip(function.parameters, arguments, strict=True):
            is_array = type(argument) is Place
            passed.append(f"ptr {self._address(argument, True)}" if is_array else self._typed(argument, parameter.kind))
        masked = bool(self._mask) and not function.is_pure
        passed += [f"{self._module.type('bool')} {self._mask}"] if masked else []
        call = f"@{defined(self._module, function, masked)}({', '.join(passed)})"
        if type(function.result) is Node:
            return self._do(f"call {self._module.type(function.result.kind)} {call}")
        self._lines.append(f"call void {call}")
        return ""

    def _base(self, variable: Variable, in_lanes: bool) -> str:
        if variable.is_constant:
            return self._module.constant(variable, in_lanes)
        if variable.storage in ("state", "model"):
            return self._do(f"getelementptr i8, ptr %state, i64 {self._module.offset(variable)}")
        if variable not in self._addresses:
            self._addresses[variable] = self._local(f"[{variable.size} x {self._module.cell(variable.kind)}]")
        return self._addresses[variable]

    def _address(self, place: Place, in_lanes: bool, lane: int | None = None) -> str:
        """Of an entry. With an index that varies, it is that of one lane's entry."""
        variable = place.variable
        address = self._base(variable, in_lanes)
        cell = self._module.cell(variable.kind, in_lanes)
        fixed = 0
        for axis, position in enumerate(place.indices):
            stride = math.prod(variable.shape[axis + 1 :])
            if type(position) is Node:
                index = self._index(position, variable.shape[axis], lane)
                address = self._do(f"getelementptr inbounds [{stride} x {cell}], ptr {address}, i32 {index}")
            else:
                fixed += position * stride
        return self._do(f"getelementptr inbounds {cell}, ptr {address}, i64 {fixed}") if fixed else address

    def _index(self, position: Node, length: int, lane: int | None) -> str:
        """One that comes from data is kept within the array, whatever the data."""
        index = self._values[position]
        if position not in self._varying:
            return index
        if self._lanes > 1:
            index = self._do(f"extractelement {self._module.type('int')} {index}, i32 {lane}")
        return self._do(f"select i1 {self._do(f'icmp ult i32 {index}, {length}')}, i32 {index}, i32 0")

    def _is_scattered(self, place: Place) -> bool:
        return self._lanes > 1 and any(type(part) is Node and part in self._varying for part in place.indices)

    def _load(self, place: Place) -> str:
        variable, module = place.variable, self._module
        if variable.storage == "argument" and not variable.shape:
            return self._addresses[variable]
        in_lanes = not variable.is_constant
        cell = module.cell(variable.kind, in_lanes)
        if self._is_scattered(place):
            value = "poison"
            for lane in range(self._lanes):
                entry = self._do(f"load {cell}, ptr {self._address(place, in_lanes, lane)}, align 4")
                entry = self._do(f"extractelement {cell} {entry}, i32 {lane}") if in_lanes else entry
                inserted = f"{module.cell(variable.kind, False)} {entry}, i32 {lane}"
                value = self._do(f"insertelement {module.cell(variable.kind)} {value}, {inserted}")
            cell = module.cell(variable.kind)
        else:
            value = self._do(f"load {cell}, ptr {self._address(place, in_lanes)}, align 4")
        return self._do(f"icmp ne {cell} {value}, zeroinitializer") if variable.kind == "bool" else value

    def _store(self, place: Place, value: str) -> None:
        kind = place.variable.kind
        cell = self._module.cell(kind)
        if kind == "bool":
            value = self._do(f"zext {self._module.type(kind)} {value} to {cell}")
        if not self._is_scattered(place):
            self._masked_store(self._address(place, True), cell, value, self._mask)
            return
        for lane in range(self._lanes):
            own = f"<{', '.join(f'i1 {int(k == lane)}' for k in range(self._lanes))}>"
            self._masked_store(self._address(place, True, lane), cell, value, self._within_mask(own))

    def _masked_store(self, address: str, cell: str, value: str, mask: str) -> None:
        if mask:
            before = self._do(f"load {cell}, ptr {address}, align 4")
            value = self._do(f"select {self._module.type('bool')} {mask}, {cell} {value}, {cell} {before}")
        self._lines.append(f"store {cell} {value}, ptr {address}, align 4")

    def _copy(self, copy: Copy) -> None:
        cell = self._module.cell(copy.target.kind)
        target, source = (self._base(variable, True) for variable in copy)
        if not self._mask:
            size = copy.target.size * self._module.bytes(copy.target.kind) * self._lanes
            self._lines.append(f"call void @llvm.memcpy.p0.p0.i64(ptr {target}, ptr {source}, i64 {size}, i1 false)")
            return
        counter, again, done = self._open_loop("0")
        self._go_on_if(self._do(f"icmp slt i32 {counter}, {copy.target.size}"), done)
        addresses = [self._do(f"getelementptr {cell}, ptr {base}, i32 {counter}") for base in (target, source)]
        self._masked_store(addresses[0], cell, self._do(f"load {cell}, ptr {addresses[1]}, align 4"), self._mask)
        self._close_loop(counter, 1, again, done)

    def _within_mask(self, condition: str) -> str:
        return self._do(f"and {self._module.type('bool')} {self._mask}, {condition}") if self._mask else condition

    def _go_on_if(self, condition: str, otherwise: str) -> None:
        label = self._fresh()
        self._lines += [f"br i1 {condition}, label %{label}, label %{otherwise}", f"{label}:"]

    def _narrow(self, condition: str, varying: bool, otherwise: str) -> None:
        """Go on with those lanes that meet the condition, or jump where none does."""
        if varying and self._lanes > 1:
            self._mask = self._within_mask(condition)
            bits = self._do(f"bitcast {self._module.type('bool')} {self._mask} to i{self._lanes}")
            condition = self._do(f"icmp ne i{self._lanes} {bits}, 0")
        self._go_on_if(condition, otherwise)

    def _when(self, when: When) -> None:
        outer, done = self._mask, self._fresh()
        self._narrow(self._values[when.condition], when.condition in self._varying, done)
        self._block(when.body)
        self._lines += [f"br label %{done}", f"{done}:"]
        self._mask = outer

    def _open_loop(self, first: str) -> tuple[str, str, str]:
        """The counter, and the labels of the loop's head and of what follows it."""
        before, again, done = self._fresh(), self._fresh(), self._fresh()
        self._lines += [f"br label %{before}", f"{before}:", f"br label %{again}", f"{again}:"]
        counter = self._do(f"phi i32 [{first}, %{before}], [%{again}.next, %{again}.end]")
        return counter, again, done

    def _close_loop(self, counter: str, step: int, again: str, done: str) -> None:
        self._lines += [f"br label %{again}.end", f"{again}.end:", f"%{again}.next = add nsw i32 {counter}, {step}"]
        self._lines += [f"br label %{again}", f"{done}:"]

    def _loop(self, loop: Loop) -> None:
        """The counter is the same in all lanes, so only the end that it runs towards may vary."""
        first, end = (loop.stop, loop.start) if loop.backwards else (loop.start, loop.stop)
        if type(first) is Node and first in self._varying and self._lanes > 1:
            unknown(loop)
        outer, start = self._mask, self._value(first, "int", False)
        counter, again, done = self._open_loop(self._do(f"sub i32 {start}, 1") if loop.backwards else start)
        self._values[loop.counter] = counter
        varying = type(end) is Node and end in self._varying
        compared = f"{self._typed(loop.counter, 'int', varying)}, {self._value(end, 'int', varying)}"
        self._narrow(self._do(f"icmp {'sge' if loop.backwards else 'slt'} {compared}"), varying, done)
        if loop.proceed:
            self._narrow(self._load(Place(loop.proceed)), True, done)
        self._block(loop.body)
        self._close_loop(counter, -1 if loop.backwards else 1, again, done)
        self._mask = outer


def _is_straight(function: Function) -> bool:
    """Long code that spends little time in loops runs no faster for LLVM's scheduling, which is slow."""
    return function.length > _SHORTEST_STRAIGHT and function.work < 2 * function.length


def _takes_arrays(function: Function) -> bool:
    """An array that is passed may be a part of the state."""
    return any(parameter.shape for parameter in function.parameters)
