"""What a saved copy of the generated code does when it is run as a script."""

import runpy
import sys

from pompdsl.cli.main import run


def run_saved_code(path: str) -> None:
    """With a model and flags, filter with this code. With no arguments, only compile it."""
    if sys.argv[1:]:
        sys.exit(run(["pfilter", *sys.argv[1:], "--code-file", path]))
    from pompdsl.codegen import machine

    for name, function in runpy.run_path(path).items():
        if getattr(function, "is_component", False):
            print(
                f"{name} compiles to {machine.assembly(function, name).count(chr(10)):,} lines of assembly."
            )
    print(f"To filter with this code: python {path} MODEL.pomp")
