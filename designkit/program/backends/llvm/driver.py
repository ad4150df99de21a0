"""A function and all that it needs in LLVM's language, with a driver that runs it over copies and samples.

    void run(state, frame, first_copy, end_copy, samples, table, transfers)

`state` has a record for each copy. The `table` has three integers for each parameter: its address, and the bytes from
one sample to the next and from one copy to the next. In lanes, the records and the arguments of a group of copies are
first interleaved, the records in `frame`, by the functions whose addresses are in `transfers`.
"""

from collections.abc import Iterator

from designkit.program.backends.llvm import transfers
from designkit.program.backends.llvm.emitter import defined
from designkit.program.backends.llvm.module import Module
from designkit.program.graph.statements import Function
from designkit.program.graph.variables import Variable

_DRIVER = """define void @run(ptr %state, ptr %frame, i64 %first, i64 %end, i64 %samples,
ptr %table, ptr %transfers) nounwind {{
entry:
{opening}
br label %group
group:
%copy = phi i64 [%first, %entry], [%next_copy, %group_end]
%left = sub i64 %end, %copy
%last = sub i64 %left, 1
%record = getelementptr [{size} x i8], ptr %state, i64 %copy
{state_in}
br label %sample
sample:
%k = phi i64 [0, %group], [%next_k, %sample]
{step}
%next_k = add i64 %k, 1
%more_samples = icmp slt i64 %next_k, %samples
br i1 %more_samples, label %sample, label %group_end
group_end:
{state_out}
%next_copy = add i64 %copy, {lanes}
%more_copies = icmp slt i64 %next_copy, %end
br i1 %more_copies, label %group, label %done
done:
ret void
}}"""


class Driver:
    def __init__(self, module: Module) -> None:
        self._module = module
        self._lanes = module.lanes

    def source(self, function: Function) -> str:
        members = sorted(function.shared, key=self._module.own_offset) if self._lanes > 1 else []
        driver = _DRIVER.format(
            opening="\n".join(self._opening(function)),
            size=self._module.record.itemsize,
            lanes=self._lanes,
            state_in="\n".join(self._moved(member, "in") for member in members),
            step="\n".join(self._step(function)),
            state_out="\n".join(self._moved(member, "out") for member in members if member in function.changed),
        )
        return "\n".join([*self._module.parts, driver])

    def _opening(self, function: Function) -> Iterator[str]:
        for k, name in enumerate(transfers.NAMES if self._lanes > 1 else ()):
            yield f"%{name}.place = getelementptr ptr, ptr %transfers, i64 {k}"
            yield f"%transfer_{name} = load ptr, ptr %{name}.place"
        for k, parameter in enumerate(function.parameters):
            for column, (name, kind) in enumerate([("base", "ptr"), ("by_sample", "i64"), ("by_copy", "i64")]):
                yield f"%{name}{k}.place = getelementptr i64, ptr %table, i64 {3 * k + column}"
                yield f"%{name}{k} = load {kind}, ptr %{name}{k}.place"
            if self._lanes > 1:
                yield f"%lanes{k} = alloca [{parameter.size} x {self._module.cell(parameter.kind)}]"

    def _step(self, function: Function) -> Iterator[str]:
        passed = ["ptr %frame" if self._lanes > 1 else "ptr %record"]
        afterwards = []
        for k, parameter in enumerate(function.parameters):
            yield f"%samples{k} = mul i64 %k, %by_sample{k}\n%copies{k} = mul i64 %copy, %by_copy{k}"
            yield f"%bytes{k} = add i64 %samples{k}, %copies{k}"
            yield f"%own{k} = getelementptr i8, ptr %base{k}, i64 %bytes{k}"
            address = f"%lanes{k}" if self._lanes > 1 else f"%own{k}"
            if self._lanes > 1 and parameter.written:
                afterwards.append(self._transfer(parameter, "out", address, f"%own{k}", f"%by_copy{k}"))
            elif self._lanes > 1:
                yield self._transfer(parameter, "in", address, f"%own{k}", f"%by_copy{k}")
            if parameter.shape:
                passed.append(f"ptr {address}")
            else:
                yield f"%number{k} = load {self._module.type(parameter.kind)}, ptr {address}, align 4"
                passed.append(f"{self._module.type(parameter.kind)} %number{k}")
        yield f"call void @{defined(self._module, function, False)}({', '.join(passed)})"
        yield from afterwards

    def _moved(self, member: Variable, direction: str) -> str:
        name = f"%{direction}{self._module.own_offset(member)}"
        places = f"{name}.lanes = getelementptr i8, ptr %frame, i64 {self._module.offset(member)}\n"
        places += f"{name}.own = getelementptr i8, ptr %record, i64 {self._module.own_offset(member)}\n"
        return places + self._transfer(
            member, direction, f"{name}.lanes", f"{name}.own", str(self._module.record.itemsize)
        )

    def _transfer(self, variable: Variable, direction: str, lanes: str, first: str, stride: str) -> str:
        if not variable.size:
            return ""
        name = f"%transfer_{direction}{8 * self._module.bytes(variable.kind)}"
        return f"call void {name}(ptr {lanes}, ptr {first}, i64 {stride}, i64 %last, i64 {variable.size})"
