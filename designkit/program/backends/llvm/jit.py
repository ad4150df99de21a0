"""Compiles LLVM's language for this processor, and loads it. Importing this needs llvmlite."""

import ctypes
import functools
import weakref
from typing import Any

import llvmlite.binding as llvm

from designkit.program.backends.llvm import transfers

_RUN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 2)


@functools.cache
def _processor() -> tuple[str, str]:
    """Its name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def lanes() -> int:
    """How many runs to take at once."""
    return 8 if "+avx512f" in _processor()[1] else 4


class MachineCode:
    """A module's driver. Code that is not `optimised` compiles several times sooner, and runs half as fast."""

    def __init__(self, source: str, optimised: bool, in_lanes: bool) -> None:
        self._engine = _engine(source, optimised)
        # The collector of cycles would otherwise free the engine's context first, and LLVM then crashes.
        weakref.finalize(self, self._engine.close).atexit = False
        self._run = _RUN(self._engine.get_function_address("run"))
        self._transfers = _transfers()[1] if in_lanes else None

    def run(self, *arguments: Any) -> None:
        """It releases the interpreter's lock."""
        self._run(*arguments, self._transfers)


@functools.cache
def _transfers() -> tuple[Any, Any]:
    """What keeps their code alive, and their addresses."""
    engine = _engine(transfers.source(lanes()), optimised=True)
    return engine, (ctypes.c_void_p * len(transfers.NAMES))(*map(engine.get_function_address, transfers.NAMES))


def _engine(source: str, optimised: bool) -> Any:
    name, features = _processor()
    machine = llvm.Target.from_default_triple().create_target_machine(name, features, opt=int(optimised), jit=True)
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    _optimise(module, machine)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine


def _optimise(module: Any, machine: Any) -> None:
    """The tracing has shared and folded what it could, so a few passes do what the standard ones would."""
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)


@functools.lru_cache(maxsize=128)
def compiled(source: str, optimised: bool, in_lanes: bool) -> MachineCode:
    """Equal programs share their code, also where they were made apart or have come from another process."""
    return MachineCode(source, optimised, in_lanes)
