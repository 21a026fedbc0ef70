"""One Python function through numba, to a module of LLVM code that stands alone."""

from collections.abc import Callable
from dataclasses import dataclass

import llvmlite.binding as llvm
import numba

from pompdsl.errors import UsageError
from pompdsl.kernels.extend import OPTIONS, annotated_types


@dataclass(frozen=True)
class CompiledFunction:
    module: llvm.ModuleRef
    machine: llvm.TargetMachine

    @property
    def needs(self) -> list[str]:
        """The functions and variables that it uses and does not contain."""
        declared = (
            part.name
            for part in (*self.module.functions, *self.module.global_variables)
            if part.is_declaration
        )
        return sorted(name for name in declared if not name.startswith("llvm."))

    def object_code(self) -> bytes:
        return bytes(self.machine.emit_object(self.module))

    def assembly(self) -> str:
        return str(self.machine.emit_assembly(self.module))


def compile_function(
    function: Callable[..., object], symbol: str, machine: llvm.TargetMachine
) -> CompiledFunction:
    if vars(numba.config)["DISABLE_JIT"]:
        raise UsageError(
            "NUMBA_DISABLE_JIT is set, but a model's code is vector code that runs only when compiled. Unset it. "
            "To step through a model in a debugger, run the script from `pompdsl show MODEL --code numpy`."
        )
    arguments, result = annotated_types(function)
    compiled = numba.cfunc(result(*arguments), **OPTIONS)(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for defined in module.functions:
        if defined.name == compiled.native_name:
            defined.name = symbol
        elif not defined.is_declaration:
            defined.linkage = "internal"
    for variable in module.global_variables:
        if not variable.is_declaration:
            variable.linkage = "internal"
    # Nothing here can raise. Once that is plain to LLVM, numba's calls into Python fall away.
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, builder)
    return CompiledFunction(module, machine)
