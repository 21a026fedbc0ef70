from pathlib import Path

import click

import pompdsl
from pompdsl.cli.common import Invocation, count_option, given, shared
from pompdsl.cli.methods.fit import block_option, search_options


@click.command("compare")
@shared()
@click.argument("models", nargs=-1, required=True)
@click.option("--nested", is_flag=True, help="Each model is a special case of the next larger: test it.")
@click.option("--baselines/--no-baselines", default=True, help="Add negative binomial baselines, for counts.")
@count_option("--starts", "Searches for each model. This and the rest are as for `fit`.")
@count_option("--particles", "In the first round of searches.")
@count_option("--iterations", "Of IF2, in each round.")
@count_option("--reps", "Fresh filters at each estimate.")
@search_options
@block_option
def command(
    invocation: Invocation, models: tuple[str, ...], nested: bool, baselines: bool, **counts: float | None
) -> None:
    """Fit several models to the same data, and rank them."""
    from pompdsl.inference.criticism.compare import distinct_names, share_out
    from pompdsl.model.model import system_of

    shares: list[dict] = [{} for _ in models]
    if invocation.changes:
        # Which names a model has is known only once it is read, and its checks must then see the new values.
        tables = {name: invocation.flags[name] for name in ("data", "covariates", "process", "step")}
        shares = share_out(invocation.changes, [system_of(pompdsl.load(path, **tables)) for path in models])
    loaded = [invocation.load(path, changes=share) for path, share in zip(models, shares, strict=True)]
    stems = [Path(path).stem for path in models]
    names = distinct_names(stems if len(set(stems)) == len(set(models)) else models)
    options = given(**counts) | invocation.running()
    entries = dict(zip(names, loaded, strict=True))
    invocation.show(
        pompdsl.compare(entries, nested=nested, baselines=baselines, fixed=invocation.fixed, **options)
    )
