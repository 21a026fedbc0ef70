"""A model's text to its diagnostics, by the same steps as a run takes."""

from pompdsl.checks.driver import run_checks
from pompdsl.data.load import load_dataset
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.frontend import source_from_text
from pompdsl.model.loading import build, resolve_with_files


def diagnose(text, folder=None, files=None):
    for name, content in (files or {}).items():
        (folder / name).write_text(content, encoding="utf-8")
    try:
        model = resolve_with_files(source_from_text(text, folder and folder / "model.pomp"))
        if model.units:
            return list(build(model.source).warnings)
        dataset = load_dataset(model)
    except ModelError as failure:
        return failure.diagnostics
    return run_checks(model, dataset)


def codes_of(text, folder=None, files=None):
    return [found.code for found in diagnose(text, folder, files)]
