"""What the functions of one compilation share: types, the layout of the state, constants and the library."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from designkit.core.aliases import Precision
from designkit.program.graph.variables import Kind, Variable
from designkit.program.number_format import dtype_of

_INSTRUCTIONS = ("sqrt", "fabs", "floor", "rint")


class Module:
    """`record` is the layout of one copy's state and model. `parts` are the definitions so far, and `names` theirs."""

    def __init__(self, precision: Precision, record: np.dtype[Any], lanes: int) -> None:
        self.precision = precision
        self.lanes = lanes
        self.record = record
        self._scalars = {"real": "float" if precision == "float32" else "double", "double": "double"}
        self._scalars |= {"int": "i32", "count": "i64", "bool": "i1"}
        self.names: dict[Any, str] = {}
        self.parts = ["declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)"]

    def with_lanes(self, lanes: int) -> "Module":
        """The same module, for a function that has lanes of its own."""
        other = copy.copy(self)
        other.lanes = lanes
        return other

    def type(self, kind: Kind, in_lanes: bool = True) -> str:
        scalar = self._scalars[kind]
        return f"<{self.lanes} x {scalar}>" if in_lanes and self.lanes > 1 else scalar

    def cell(self, kind: Kind, in_lanes: bool = True) -> str:
        """Its type in memory."""
        return self.type("int" if kind == "bool" else kind, in_lanes)

    def bytes(self, kind: Kind) -> int:
        return dtype_of(kind, self.precision).itemsize

    def offset(self, variable: Variable) -> int:
        """Where a member of the state or the model lies, among those of all lanes."""
        return self.own_offset(variable) * self.lanes

    def own_offset(self, variable: Variable) -> int:
        assert self.record.fields is not None
        return self.record.fields[variable.field][1]

    def constant(self, variable: Variable, in_lanes: bool) -> str:
        key = (variable, in_lanes and self.lanes > 1)
        if key not in self.names:
            assert variable.value is not None
            name = self.names[key] = f"@constant{len(self.names)}"
            values = variable.value.astype(dtype_of(variable.kind, self.precision))
            data = np.repeat(values.ravel(), self.lanes if in_lanes else 1).tobytes() or b"\0"
            escaped = "\\" + data.hex("\\")
            self.parts.append(f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 64')
        return self.names[key]

    def library(self, name: str, kind: Kind, count: int, in_lanes: bool) -> str:
        """A function of C's library, which always computes in double, so that Python can give the same digits."""
        own = self.type(kind, in_lanes)
        if (name, own) not in self.names:
            if name in _INSTRUCTIONS:
                lanes = f"v{self.lanes}" if own.startswith("<") else ""
                callee = self.names[name, own] = f"llvm.{name}.{lanes}f{8 * self.bytes(kind)}"
                self.parts.append(f"declare {own} @{callee}({own})")
            elif own == "double":
                self.names[name, own] = name
                arguments = ", ".join(["double"] * count)
                self.parts.append(f"declare double @{name}({arguments}) nobuiltin nounwind willreturn memory(none)")
            else:
                callee = self.names[name, own] = f"{name}{len(self.names)}.by_lane"
                self.parts.append(
                    "\n".join(self._by_lane(callee, self.library(name, "double", count, False), own, count))
                )
        return self.names[name, own]

    def _by_lane(self, name: str, callee: str, own: str, count: int) -> Iterator[str]:
        lanes = self.lanes if own.startswith("<") else 1
        narrow, wide = f"<{lanes} x {'float' if 'float' in own else 'double'}>", f"<{lanes} x double>"
        widening, narrowing = ("fpext", "fptrunc") if narrow != wide else ("bitcast", "bitcast")
        parameters = ", ".join(f"{own} %x{k}" for k in range(count))
        yield f"define internal {own} @{name}({parameters}) noinline nounwind willreturn memory(none) {{"
        for k in range(count):
            yield f"%narrow{k} = bitcast {own} %x{k} to {narrow}"
            yield f"%wide{k} = {widening} {narrow} %narrow{k} to {wide}"
        results = "poison"
        for lane in range(lanes):
            yield from (f"%x{k}.{lane} = extractelement {wide} %wide{k}, i32 {lane}" for k in range(count))
            yield f"%y{lane} = call double @{callee}({', '.join(f'double %x{k}.{lane}' for k in range(count))})"
            yield f"%all{lane} = insertelement {wide} {results}, double %y{lane}, i32 {lane}"
            results = f"%all{lane}"
        yield f"%rounded = {narrowing} {wide} {results} to {narrow}"
        yield f"%result = bitcast {narrow} %rounded to {own}"
        yield f"ret {own} %result\n}}"
