"""Machine code for kernels and generated functions: from the cache if it is there, else from numba.

Each function is one object file. Loading it needs llvmlite alone, so a model seen before never imports numba.
The key covers the processor and its features, so unlike machines can share a cache folder.
"""

import ctypes
import functools
import importlib
import importlib.metadata
import json
import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

import pompdsl.kernels
from pompdsl.codegen.cache import cache_folder, digest, read_sealed, write_sealed
from pompdsl.language.distributions import WHOLE_TOLERANCE

KERNEL_PREFIX = "pompdsl.kernels."

logger = logging.getLogger("pompdsl")
_lock = threading.RLock()
_addresses: dict[str, int] = {}
_engines: list[Any] = []  # each owns the memory of one function


@functools.cache
def processor() -> tuple[str, str]:
    """The processor's name and features, as numba's own settings limit them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and not name:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return name or llvm.get_host_cpu_name(), features or ""


def target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    return target.create_target_machine(
        cpu=name, features=features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


@functools.cache
def library_key() -> str:
    """All that machine code depends on, apart from the function itself and the processor."""
    here = Path(__file__)
    sources = [
        *sorted(Path(pompdsl.kernels.__file__).parent.rglob("*.py")),
        here,
        here.with_name("compiler.py"),
    ]
    versions = (importlib.metadata.version("numba"), llvmlite.__version__, repr(WHOLE_TOLERANCE))
    return digest(*versions, *(source.read_bytes() for source in sources))


def _object_path(symbol: str) -> Path:
    folder = digest(library_key(), llvm.get_process_triple(), *processor())
    return cache_folder() / "machine" / folder / f"{symbol}.bin"


def load(symbol: str, python_function: Callable[[], Any]) -> int:
    """The address of a function's machine code. `python_function` is only called if it must be compiled."""
    if symbol in _addresses:
        return _addresses[symbol]
    with _lock:
        if symbol not in _addresses:
            path = _object_path(symbol)
            stored = read_sealed(path)
            if stored is None:
                _announce(symbol.startswith(KERNEL_PREFIX))
                from pompdsl.codegen.compiler import compile_function

                compiled = compile_function(python_function(), symbol, target_machine())
                stored = json.dumps(compiled.needs).encode() + b"\n" + compiled.object_code()
                write_sealed(path, stored)
            needs, _, object_code = stored.partition(b"\n")
            _addresses[symbol] = _link(symbol, json.loads(needs), object_code)
        return _addresses[symbol]


@functools.cache
def _announce(is_kernel: bool) -> None:
    if is_kernel:
        logger.info("Compiling samplers and filters for this processor. This happens once.")
    else:
        logger.info("Compiling the model.")


def _link(symbol: str, needs: list[str], object_code: bytes) -> int:
    for needed in needs:
        if needed.startswith(KERNEL_PREFIX):
            llvm.add_symbol(needed, _load_kernel(needed))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
    engine.finalize_object()
    _engines.append(engine)
    address = int(engine.get_function_address(symbol))
    if not address:
        raise RuntimeError(f"{symbol} is missing from its own machine code")
    return address


def _load_kernel(symbol: str) -> int:
    module, _, name = symbol.rpartition(".")
    return load(symbol, lambda: getattr(importlib.import_module(module), name))


@functools.cache
def kernel(name: str, arguments: str) -> Callable[..., int]:
    """A kernel such as "paths.advance" as a Python function that releases the GIL.

    `arguments` has a letter for each: "i" for an integer or an address, "f" for a float.
    """
    kinds = [ctypes.c_double if letter == "f" else ctypes.c_int64 for letter in arguments]
    return ctypes.CFUNCTYPE(ctypes.c_int64, *kinds)(_load_kernel(KERNEL_PREFIX + name))


def assembly(function: Callable[..., Any], symbol: str) -> str:
    from pompdsl.codegen.compiler import compile_function

    with _lock:
        return compile_function(function, symbol, target_machine()).assembly()
