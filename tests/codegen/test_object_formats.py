"""Our object files in the format of macOS. LLVM links them on any system, since the calling convention is alike.

Windows needs no such test: there llvmlite writes ELF, as on Linux.
"""

import os
import subprocess
import sys

import pytest

import pompdsl
from pompdsl.codegen.cache import read_sealed

# Mach-O puts an underscore before each name, and on macOS the look-up of a symbol takes it off again.
AS_ON_MACOS = """
import ctypes, platform, sys
import llvmlite.binding as llvm
from pompdsl.codegen import machine

native, add_symbol = machine.target_machine, llvm.add_symbol

def target_machine():
    triple, llvm.get_process_triple = llvm.get_process_triple, lambda: f"{platform.machine()}-apple-macosx11"
    try:
        return native()
    finally:
        llvm.get_process_triple = triple

machine.target_machine = target_machine
llvm.add_symbol = lambda name, address: [add_symbol(prefix + name, address) for prefix in ("", "_")]
for name in ("memset", "memcpy", "memmove", "bzero", "floor", "ceil", "rint"):
    for prefix in ("_", "___"):
        add_symbol(prefix + name, ctypes.cast(getattr(ctypes.CDLL(None), name), ctypes.c_void_p).value)

import pompdsl
loglik = pompdsl.pfilter(pompdsl.load("boarding_school"), 500, 1, seed=1, threads=1).loglik
print(loglik, "numba" in sys.modules)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="an imitation for Linux")
def test_mach_o_objects_link_by_name_fresh_and_from_the_cache(tmp_path):
    native = pompdsl.pfilter(pompdsl.load("boarding_school"), 500, 1, seed=1, threads=1).loglik
    environment = os.environ | {"POMPDSL_CACHE": str(tmp_path)}
    for compiles in ("True", "False"):
        printed = subprocess.check_output([sys.executable, "-c", AS_ON_MACOS], env=environment, text=True)
        assert printed.split() == [str(native), compiles]
    formats = {read_sealed(path).partition(b"\n")[2][:4] for path in tmp_path.rglob("*.bin")}
    assert formats == {b"\xcf\xfa\xed\xfe"}
