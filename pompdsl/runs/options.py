"""The options that say how a method runs, declared once for every public function that takes them."""

import functools
import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, ParamSpec, Protocol, TypedDict, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class DaskClient(Protocol):
    def get_executor(self) -> Executor: ...


class RunOptions(TypedDict, total=False):
    seed: int | None
    threads: int | None
    executor: Executor | DaskClient | None
    store: str | os.PathLike[str] | None
    progress: bool | None


def run_options(
    *, without: str = ""
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """For a function that ends in `**run: Unpack[RunOptions]`: its signature and help list them one by one."""
    options = {
        name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in RunOptions.__annotations__.items()
        if name != without
    }

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        declared = inspect.signature(function)
        *own, _ = declared.parameters.values()
        signature = declared.replace(parameters=[*own, *options.values()])

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Returned:
            for name in keywords:
                if name not in signature.parameters:
                    raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
            return function(*arguments, **keywords)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked

    return decorate
