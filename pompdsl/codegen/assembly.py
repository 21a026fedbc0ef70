"""A generated function's machine code, with a verdict on whether it is vector code."""

import re

from pompdsl.codegen import machine
from pompdsl.codegen.compiled import Program

_ARITHMETIC = r"(?:add|sub|mul|div|sqrt|min|max|cmp\w*|round|rndscale|fn?m(?:add|sub)\d*)"
# x86 marks packed doubles with "pd" and single ones with "sd"; Arm has ".2d" registers and plain "d" ones.
_VECTOR = re.compile(rf"^\s*(?:v?{_ARITHMETIC}pd\b|f\w+(?:\.2d\b|\s+[vz]\d+\.2?d\b))", re.MULTILINE)
_SCALAR = re.compile(rf"^\s*(?:v?{_ARITHMETIC}sd\b|f\w+\s+d\d+)", re.MULTILINE)


def annotated_assembly(program: Program, name: str) -> str:
    text = machine.assembly(program.function(name), name)
    vector, scalar = len(_VECTOR.findall(text)), len(_SCALAR.findall(text))
    bits = 512 if "%zmm" in text else 256 if "%ymm" in text else 128
    verdict = f"vectorised, {bits} bits wide" if vector else "no vector arithmetic of its own"
    kernels = sorted(set(re.findall(r"pompdsl\.kernels\.([\w.]+)", text)))
    heading = [
        f"# {name} for {machine.processor()[0]}: {verdict}",
        f"# {vector} vector and {scalar} scalar arithmetic instructions; the scalar ones are on shared values",
        f"# calls the block kernels: {', '.join(kernels) or 'none'}",
    ]
    return "\n".join([*heading, text])
