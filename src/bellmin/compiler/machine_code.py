"""Turn LLVM's modules into functions of this process, and keep their machine code on disk."""

import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

from bellmin._kernel_cache import cached_code
from bellmin.compiler.llvm_loop import module_of
from bellmin.compiler.plan import Plan

VECTOR_BYTES = 32  # Wider vectors would waste most of their lanes on the short lines of a grid.
_LONG = 20_000  # A plan with more steps is compiled in haste, since care would take minutes.
_LOCK = threading.Lock()
_ADDRESSES: dict[str, int] = {}


@functools.cache
def _processor() -> tuple[str, str]:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on some systems.
        features = ""
    return binding.get_host_cpu_name(), features


def _machine(care: int) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*_processor(), care, reloc, "jitdefault", jit=True)


_shared_machine = functools.cache(_machine)


@functools.cache
def _engine() -> Any:
    """It owns its machine, and all the code for as long as the process lives."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(0))


def compiled(module: ir.Module, care: int = 2) -> bytes:
    machine = _shared_machine(care)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    with (
        binding.create_context() as context,
        binding.parse_assembly(str(module), context) as parsed,
    ):
        parsed.verify()
        return machine.emit_object(parsed)


def loaded(
    description: Any, module: Callable[[str], ir.Module], care: int = 2, source: str = __file__
) -> int:
    """The address of the function that `module` builds under a given name.

    `source` is the file whose imports take in all the code that builds it.
    """
    key = repr((description, _processor(), llvmlite.__version__))
    name = "bellmin_" + hashlib.sha256(key.encode()).hexdigest()[:32]
    with _LOCK:
        if name not in _ADDRESSES:
            code = cached_code(Path(source), name, lambda: compiled(module(name), care))
            _engine().add_object_file(binding.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _ADDRESSES[name] = _engine().get_function_address(name)
    return _ADDRESSES[name]


def widest(plan: Plan) -> int:
    """A kernel along one line has no short lines, so it fills wider registers with doubles."""
    is_wide = plan.dimension == 1 and "+avx512f" in _processor()[1]
    return VECTOR_BYTES // (4 if plan.is_single or is_wide else 8)


def address_of(plan: Plan, lanes: int) -> int:
    care = 2 if len(plan.steps) < _LONG else 0
    return loaded((plan, lanes), lambda name: module_of(plan, lanes, name), care)
