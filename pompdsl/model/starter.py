"""The ready models as starting points for a user's own."""

import re
from pathlib import Path

from pompdsl.errors import UsageError
from pompdsl.export.files import replace_whole
from pompdsl.language.diagnostics import closest
from pompdsl.language.frontend import read_source
from pompdsl.model.loading import ready_models


def catalogue() -> str:
    """Each name, with the first line of its header."""
    models = ready_models()
    width = max(map(len, models))
    return "\n".join(
        f"{name:<{width}}  {read_source(path).lines[0].lstrip('# ')}" for name, path in models.items()
    )


def copy_ready_model(name: str) -> list[Path]:
    """Into the current folder, the model first. If any file is in the way, nothing is written."""
    models, name = ready_models(), name.removesuffix(".pomp")
    if name not in models:
        guess = closest(name, models)
        advice = f"Did you mean {guess}?" if guess else f"They are: {', '.join(models)}."
        raise UsageError(f"There is no ready model called {name!r}. {advice}")
    source = read_source(models[name])
    text, contents = source.text, {}
    # Any quoted text that names a file beside the model, whichever statement reads it.
    for table in dict.fromkeys(re.findall(r'"([^"\n]+)"', text)):
        if (models[name].parent / table).is_file():
            text = text.replace(f'"{table}"', f'"{Path(table).name}"')
            contents[Path(Path(table).name)] = (models[name].parent / table).read_bytes()
    contents = {Path(models[name].name): text.encode(), **contents}
    for path, content in contents.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise UsageError(
                f"{path} is already here and differs from the ready one. Move it, or use another folder."
            )
    for path, content in contents.items():
        with replace_whole(path) as temporary:
            temporary.write_bytes(content)
    return list(contents)
