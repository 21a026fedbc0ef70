"""The long run: python -m tests.differential --models 500"""

import argparse
import sys
import time
from pathlib import Path

from .draft import KINDS
from .judging import CHECKS, Interpreted, Trial, Version, failures
from .plans import FEATURES, Plan, completed, possible_pairs, random_plan

EVERY = ("invariants", "both_forms", "units_as_series", "units_as_strata")


def names(text):
    return tuple(filter(None, text.split(",")))


def arguments(words):
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first model's")
    parser.add_argument("--models", type=int, default=1, help="how many to try")
    parser.add_argument("--minutes", type=float, default=float("inf"), help="stop after this much CPU time")
    parser.add_argument("--kind", choices=KINDS)
    parser.add_argument("--features", type=names, help=f"with commas between, from: {', '.join(FEATURES)}")
    parser.add_argument("--without", type=names, default=(), help="features to leave out")
    parser.add_argument("--rewrites", type=names, default=(), help="try only these, together")
    parser.add_argument("--check", choices=CHECKS, default="", help="try only this")
    parser.add_argument(
        "--shrink", action="store_true", help="drop the features that a failure does not need"
    )
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="write each failing model's files here")
    parser.add_argument("--interpreted", action="store_true", help="compile nothing: try only the rewrites")
    given = parser.parse_args(words)
    if unknown := {*(given.features or ()), *given.without} - set(FEATURES):
        parser.error(f"no such feature: {', '.join(sorted(unknown))}")
    return given


def plans(given):
    for seed in range(given.seed, given.seed + given.models):
        plan = random_plan(seed, given.without)
        kind = given.kind or plan.kind
        if features := completed(kind, plan.features if given.features is None else given.features):
            yield Plan(seed, kind, features)


def main(words=None):
    given, covered, tried, failed = arguments(words), set(), 0, 0
    for plan in plans(given):
        if time.process_time() > 60 * given.minutes:
            break
        runner, began = Interpreted if given.interpreted else Version, time.process_time()
        found = failures(plan, checks=() if given.interpreted else EVERY, runner=runner)
        if given.check or given.rewrites:
            trial = Trial(plan, given.check, given.rewrites, runner)
            found = [(trial, problem)] if (problem := trial.problem()) else []
        for trial, problem in found:
            if given.shrink:
                trial = trial.shrunk()
                problem = trial.problem()
            failed += 1
            print(trial.report(problem), end="\n\n")
            for folder, rewrites in (
                {"original": (), "rewritten": trial.rewrites}.items() if given.save else ()
            ):
                Version(trial.plan, rewrites).save(given.save / str(plan.seed) / folder)
        tried, covered, spent = tried + 1, covered | plan.pairs(), time.process_time() - began
        print(f"seed {plan.seed}: {plan.kind}, {len(plan.features)} features, {spent:.1f} s", flush=True)
    print(
        f"{tried} models, {failed} failures; {len(covered)} of {len(possible_pairs())} pairs of features met"
    )
    return 1 if failed or not tried else 0


if __name__ == "__main__":
    sys.exit(main())
