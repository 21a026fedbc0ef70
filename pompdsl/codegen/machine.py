"""Machine code for kernels and generated functions: from the cache if it is there, else from numba.

Each function is one object file. Loading it needs llvmlite alone, so a model seen before never imports numba.
The key covers the processor, its features and numba's settings, so unlike machines can share a cache folder.
"""

import contextlib
import ctypes
import functools
import importlib
import importlib.metadata
import json
import logging
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

import pompdsl.kernels
from pompdsl.codegen.cache import cache_folder, digest, read_sealed, write_sealed
from pompdsl.errors import PompError
from pompdsl.language.distributions import WHOLE_TOLERANCE

KERNEL_PREFIX = "pompdsl.kernels."
# Any other setting of numba's may change the code, including those of its later versions.
_IDLE_SETTINGS = ("NUMBA_CACHE_DIR", "NUMBA_CPU_", "NUMBA_CUDA", "NUMBA_NUM_THREADS", "NUMBA_THREADING_LAYER")

logger = logging.getLogger("pompdsl")
_lock = threading.RLock()
_addresses: dict[str, int] = {}
_engines: list[llvm.ExecutionEngine] = []  # each owns the memory of one function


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


def target_machine() -> llvm.TargetMachine:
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


def _numba_settings() -> list[str | bytes]:
    """Read as numba reads them, from the environment and the current folder, but without importing it."""
    settings: list[str | bytes] = [
        ascii(setting)
        for setting in sorted(os.environ.items())
        if setting[0].startswith("NUMBA_") and not setting[0].startswith(_IDLE_SETTINGS)
    ]
    with contextlib.suppress(OSError):
        settings.append(Path(".numba_config.yaml").read_bytes())
    return settings


@functools.cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def _foreign(needs: list[str]) -> list[str]:
    """The symbols that a process has only if it has loaded numba, if at all. A call to a missing one crashes."""
    return [name for name in needs if not name.startswith(KERNEL_PREFIX) and not hasattr(_c_library(), name)]


def _object_path(symbol: str) -> Path:
    folder = digest(library_key(), llvm.get_process_triple(), *processor(), *_numba_settings())
    return cache_folder() / "machine" / folder / f"{symbol}.bin"


def load(symbol: str, python_function: Callable[[], Callable[..., object]]) -> int:
    """The address of a function's machine code. `python_function` is only called if it must be compiled."""
    if symbol in _addresses:
        return _addresses[symbol]
    with _lock:
        if symbol not in _addresses:
            path = _object_path(symbol)
            needs, object_code = _stored(path) or _compile(python_function, symbol, path)
            _addresses[symbol] = _link(symbol, needs, object_code)
        return _addresses[symbol]


def _stored(path: Path) -> tuple[list[str], bytes] | None:
    if (stored := read_sealed(path)) is None:
        return None
    header, _, object_code = stored.partition(b"\n")
    needs = json.loads(header)
    return None if _foreign(needs) else (needs, object_code)


def _compile(
    python_function: Callable[[], Callable[..., object]], symbol: str, path: Path
) -> tuple[list[str], bytes]:
    from pompdsl.codegen.compiler import compile_function

    _announce(symbol.startswith(KERNEL_PREFIX))
    compiled = compile_function(python_function(), symbol, target_machine())
    needs, object_code = compiled.needs, compiled.object_code()
    foreign = _foreign(needs)
    if missing := [name for name in foreign if not llvm.address_of_symbol(name)]:
        raise PompError(
            f"numba made code that calls {', '.join(missing)}, which this process lacks. "
            "Unset any NUMBA_ variables, and try again."
        )
    if not foreign:
        write_sealed(path, json.dumps(needs).encode() + b"\n" + object_code)
    return needs, object_code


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


def assembly(function: Callable[..., object], symbol: str) -> str:
    from pompdsl.codegen.compiler import compile_function

    with _lock:
        return compile_function(function, symbol, target_machine()).assembly()
