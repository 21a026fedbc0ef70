"""One function for each feature of the language, with any spelling of it by hand."""

import itertools
from datetime import timedelta

import numpy as np
import pandas as pd
from scipy import integrate, interpolate, stats

from .draft import COUNT_LAWS, KINDS, LAWS, Table
from .flows import Arrow, Count, Move, start_name
from .plans import feature

FLOWS = ("ode", "stiff")
GRIDS = ("discrete", "map")


# The frame of every model


@feature("basics", always=KINDS)
def basics(m):
    step = m.rng.choice([None, "0.5"] if m.on_grid else [None, "0.25", "1/7", "0.3"])
    step = step or ("1" if m.on_grid and m.scale != 1 else None)
    m.say(f"process {m.declared}" + (f" step {m.span(step)}" if step else ""))
    if m.maybe(0.7) and "unknown start" not in m.features:
        m.say(f"start {m.moment(0)}")
    m.say(f"const c = {m.number(0.5, 1.5)}", f"param β = {m.number(0.5, 1.5)} positive")
    m.say(f"param lambda = {m.number(0.3, 0.9)} in (0, 1)")
    m.offer("fixed", "c", "β", "lambda")


@feature("unknown start")
def unknown_start(m):
    m.say(f"param t0 = {-1 if m.on_grid or m.maybe() else -0.375} in (-3, 0)", f"start {m.moment('t0')}")


@feature("simplex")
def simplex(m):
    m.say("param (u, v) = (1, 2) in simplex")
    m.offer("fixed", "u + 0.5*v")


@feature("strata")
def strata(m):
    count = m.rng.choice([2, 2, 3, 5] if len(m.features) < 15 else [2])
    m.labels, m.k = list(range(1, count + 1)), "[k]"
    own, mixing = m.numbers(count, 0.3, 1), [m.numbers(count, 0.1, 1) for _ in m.labels]
    m.offer("fixed", "q[k]")
    m.offer("fixed", over_strata(m, "mix[k, j]*q[j]"))
    if m.written_out:
        m.say(*(f"param q[{a}] = {own[a - 1]} positive" for a in m.labels))
        m.say(*(f"const mix[{a}, {b}] = {mixing[a - 1][b - 1]}" for a in m.labels for b in m.labels))
    elif "values from files" in m.features and m.rewriting("values from files"):
        cells = [(a, b, mixing[a - 1][b - 1]) for a in m.labels for b in m.labels]
        square = pd.DataFrame(cells, columns=["g", "to", "mix"]).pivot(index="g", columns="to", values="mix")
        values = pd.DataFrame({"g": m.labels, "q": own})
        m.tables += [
            Table('index g from "{}"', values, role="values"),
            Table('param q[g] from "{}" positive', values[::-1], role="values"),
            Table('const mix[g, g] from "{}"', square.iloc[::-1].reset_index(), role="values"),
        ]
    else:
        m.say(f"index g = 1 to {count}", f"param q[g] = {own} positive", f"const mix[g, g] = {mixing}")


def over_strata(m, term):
    if m.written_out:
        return f"({' + '.join(term.replace('j]', f'{label}]') for label in m.labels)})"
    return f"sum({term} for j in g)"


@feature("values from files", needs=("strata",))
def values_from_files(m):
    """`strata` offers the rewrite."""


# Known functions of time


@feature("smooth time")
def smooth_time(m):
    m.say("param b[1 to 4] = [0.4, -0.5, 0.1, -0.2]")
    m.offer("initial", f"1 + 0.6*sin(2*{m.t})", f"exp(periodic_spline({m.t}, b, 2.5))")


@feature("thresholds")
def thresholds(m):
    m.offer("initial", f"1.6 if {m.number(0.5, 2)}17 < {m.t} <= {m.number(2.5, 5)}17 else 0.5")
    if m.maybe():
        m.offer("initial", f"0.5 + ({m.t} % 1.3171 < 0.4113)")


@feature("piecewise")
def piecewise(m):
    """Whole breaks meet observation times, where the later value holds."""
    first, second, levels = m.rng.choice([1, 1.4117]), m.rng.choice([3, 4.2117]), ["β", "0.4", "1.5*c"]
    m.say(f"param turn = {second} in (2, 6)")
    usual = f"piecewise(t, [{m.moment(first)}, {m.moment('turn')}], [{', '.join(levels)}])"
    by_hand = "{} if t < {} else ({} if t < {} else {})".format(
        levels[0], m.moment(first), levels[1], m.moment("turn"), levels[2]
    )
    m.offer("initial", m.spelt("piecewise as nested ifs", usual, by_hand))


@feature("spline")
def spline(m):
    """By hand, it is scipy's B-spline as one cubic between each two knots."""
    heights, low, high = m.numbers(m.rng.randint(4, 6), 0.3, 1.5), 1, m.rng.choice([4, 6.5])
    width = (high - low) / (len(heights) - 3)
    curve = interpolate.BSpline(low + width * np.arange(-3, len(heights) + 1), heights, 3)
    x, by_hand = f"min(max({m.t}, {low}), {high})", None
    for left in (low + width * np.arange(len(heights) - 3))[::-1].tolist():
        slopes = [
            float(curve(left + 1e-13, order)) / factorial for order, factorial in enumerate([1, 1, 2, 6])
        ]
        cubic = " + ".join(f"({slope!r})*({x} - {left!r})^{n}" for n, slope in enumerate(slopes))
        by_hand = f"({cubic}) if {m.t} < {left + width!r} else ({by_hand})" if by_hand else cubic
    m.say(f"param heights[1 to {len(heights)}] = {heights}")
    usual = f"spline(t, heights, {m.moment(low)}, {m.moment(high)})"
    m.say(f"let curve = {m.spelt('spline from scipy', usual, by_hand)}")
    m.offer("initial", "curve")


@feature("dates")
def dates(m):
    """A weekday picks a family's member. By hand, `datetime` tells the days."""
    m.dated = not (m.rewriting("dates as numbers") or m.shift or m.scale != 1)
    day, weekday = m.rng.randint(1, 5), f"((floor({m.t}) + {m.origin.isoweekday() - 1}) % 7 + 1)"
    if m.dated:
        day, weekday = f'date("{m.origin + timedelta(day)}")', "weekday(t)"
    m.say(f"{m.rng.choice(['const', 'param'])} effect[1 to 7] = {m.numbers(7, 0.4, 1.5)}")
    by_hand = " + ".join(f"effect[{n}]*({weekday} == {n})" for n in range(1, 8))
    m.offer("initial", m.spelt("subscripts as tests", f"effect[{weekday}]", by_hand))
    m.offer("initial", f"0.7 + 0.5*({m.t} >= {day})")


@feature("covariates")
def covariates(m):
    """Knots and lags are eighths, so that they meet steps and observations exactly."""
    knots = np.append(-6, np.cumsum([m.rng.randint(4, 16) / 8 for _ in range(5)]))
    frame = pd.DataFrame({"time": knots * m.scale + m.shift})
    for column in m.members(f"z{m.k}"):
        frame[column] = m.numbers(len(knots), 0.3, 2)
    clauses = [*m.rng.choice([[], ["stepwise"]]), "extend"]
    add_covariate(m, "z", frame, clauses)
    m.offer("initial", f"z{m.k}")
    if "covariate lags" in m.features:
        wait = m.rng.randint(1, 20) / 8
        m.say(f"{m.rng.choice(['const', 'param'])} wait = {wait}")
        if m.rewriting("lag as a later table"):
            later = frame.rename(columns=lambda name: name.replace("z", "late"))
            add_covariate(m, "late", later.assign(time=frame.time + wait * m.scale), clauses)
        m.offer("initial", m.spelt("lag as a later table", f"lag(z{m.k}, {m.span('wait')})", f"late{m.k}"))


def add_covariate(m, name, frame, clauses):
    names = ", ".join(frame.columns[1:]) if m.written_out or not m.labels else f"{name}[g]"
    m.tables.append(Table(f'covariate {names} from "{{}}"', frame, clauses=list(clauses), role="covariate"))


@feature("covariate lags", needs=("covariates",))
def covariate_lags(m):
    """`covariates` writes it, for it has the table."""


@feature("previous")
def previous(m):
    m.offer("event", "0.4 + expit(previous(y, 0.5)/3 - 1)")


# Compartments


@feature("arrows", without=("map",), always=("gillespie", *FLOWS))
def arrows(m):
    most = 12 if m.kind == "gillespie" else m.rng.choice([12, 300, 50_000])
    sizes = {name: m.rng.randint(name == "S", most) for name in "SER"}
    m.whole += list(sizes)
    m.sizes, m.total = sizes, sum(sizes.values()) * max(len(m.labels), 1)
    m.offer("event", *(f"0.2 + {name}{m.k}/({name}{m.k} + {most})" for name in "SE"))
    if not m.skeleton and m.maybe():
        m.offer("event", f"1.4 if S{m.k} % 2 == 0 or not ceil(E{m.k}/3) > floor(R{m.k}/2) else 0.6")
    if m.labels:
        m.offer("event", f"0.3 + tanh({over_strata(m, 'mix[k, j]*E[j]')}/{most})")
    yield
    if "random start" not in m.features:
        m.each(*(f"state {start_name(m, name)}{m.k} = {size}" for name, size in sizes.items()))
    routes = ["SE", "ER", "RS", *m.rng.sample(["ES", "SR", "RE"], m.rng.randint(0, 1))]
    for source, target in routes:
        rate = f"0.4*{m.term('rate', 2)}" + f"*rest{m.k}" * (source + target == "SE")
        m.arrows.append(Arrow(source + m.k, target + m.k, rate, total=m.maybe(0.3)))
    for label in m.labels[:-1]:
        m.arrows.append(Arrow(f"E[{label}]", f"E[{label + 1}]", "0.2"))


@feature("random start", needs=("arrows",))
def random_start(m):
    """By hand, a multinomial is one binomial after another."""
    yield
    s, e, r = (start_name(m, name) + m.k for name in "SER")
    size, share = sum(m.sizes.values()), f"0.5*tanh({m.term('initial')})"
    if m.rewriting("multinomial as binomials", same_draws=False):
        m.each(f"state {s} ~ Binomial({size}, {share})", f"state {r} = {size} - {s} - {e}")
        m.each(f"state {e} ~ Binomial({size} - {s}, 0.3/(1 - {share}))")
    else:
        m.each(f"state ({s}, {e}, {r}) ~ Multinomial({size}, [{share}, 0.3, 0.7 - {share}])")


@feature("stages", needs=("arrows",))
def stages(m):
    m.stages["E"] = m.rng.randint(2, 3)
    yield
    for arrow in (arrow for arrow in m.arrows if arrow.source.startswith("E")):
        arrow.staged = m.maybe() or arrow.target.startswith("R")


@feature("births and deaths", needs=("arrows",))
def births_and_deaths(m):
    yield
    m.total = None
    m.arrows.append(Arrow("none", m.rng.choice("SE") + m.k, f"3*{m.term('rate')}"))
    m.arrows.append(Arrow(f"E{m.k}", "none", f"0.1*{m.term('rate')}"))


@feature("reactions", needs=("arrows",))
def reactions(m):
    """Each rate falls to 0 before a compartment could be overdrawn, except within an Euler step."""
    m.each(f"state A{m.k} = {m.rng.randint(3, 15)}", f"state B{m.k} = 2")
    m.whole += ["A", "B"]
    m.offer("event", f"0.3 + tanh(B{m.k}/9)")
    yield
    m.total, a, b, s = None, f"A{m.k}", f"B{m.k}", f"S{m.k}"
    rate = m.per_time(f"0.1*{m.term('rate')}*{a}*{b}")
    usual = f"{a} + {b} -> 2 {b} at total {rate}"
    if m.declared == "gillespie" or m.skeleton:
        usual = m.spelt("reaction as an arrow", usual, f"{a} -> {b} at total {rate}", same_draws=False)
    pairs = f"{b}*tanh({b})" if m.skeleton else f"{b}*({b} > 1)"
    m.each(usual, f"2 {b} + {s} -> 2 {a} at total {m.per_time(f'0.3*tanh({s})*{pairs}')}")


@feature("moves", needs=("arrows",))
def moves(m):
    yield
    first, times = m.some_time(), f"at {m.moment(0)}, {m.moment(3)}"
    m.moves_at_five = (5 - first) % 3 == 0
    when = m.rng.choice([f"at {m.moment(first)}", f"every {m.span(3)} from {m.moment(first)}", times])
    for route, chance in (("SE", f"0.5*tanh({m.term('event')})"), (m.rng.choice(["SR", "ER"]), "0.3*lambda")):
        m.moves.append(Move(route[0] + m.k, route[1] + m.k, chance, when))


@feature("counts", needs=("arrows",))
def counts(m, name="C", window=""):
    m.whole.append(name)
    own = m.k * m.maybe(0.7)  # without its subscript, a count adds up the strata
    m.offer("observation", f"0.3 + log1p({name}{own})/4")
    yield
    routes = {(one.source, one.target) for one in (*m.arrows, *m.moves) if m.k in one.source + one.target}
    m.counts.append(Count(name + own, m.rng.sample(sorted(routes), m.rng.randint(1, 2)), window))


@feature("windows", needs=("arrows",))
def windows(m):
    return counts(m, "W", f" over {m.span(1 if m.on_grid else m.number(0.3, 1))}")


@feature("arrivals", needs=("arrows",))
def arrivals(m):
    """K counts what enters Z, so that events can keep its past by hand."""
    m.each(f"state Z{m.k} = 0", f"count K{m.k} = none -> Z{m.k}")
    yield
    m.arrows.append(Arrow("none", f"Z{m.k}", f"2*{m.term('rate')}"))


def copy_at(m, times, assignments):
    when = ", ".join(m.moment(time) for time in times)
    for name, value in assignments.items():
        m.each(f"state {name}{m.k} = 0", f"at {when}: {name}{m.k} = {value}{m.k}")


@feature("count lags", needs=("arrivals",))
def count_lags(m):
    if m.rewriting("lags kept by events", same_draws=False):
        copy_at(m, m.times.tolist(), {"Z1": "Z", "Z2": "Z1", "Z3": "Z2"})
    by_hand = f"Z2{m.k} - Z3{m.k}"
    m.offer(
        "observation",
        f"0.3 + log1p({m.spelt('lags kept by events', f'lag(K{m.k}, 2)', by_hand, same_draws=False)})",
    )


@feature("since last", needs=("arrivals",))
def since_last(m):
    m.observe("batch", f"Poisson(0.5 + J{m.k})", "count", missing=0.5)
    if m.rewriting("since last by events", same_draws=False):
        copy_at(m, m.times[m.data.batch.notna()].tolist(), {"Z0": "Z"})
        m.each(f"let J{m.k} = Z{m.k} - Z0{m.k}")
    else:
        m.each(f"count J{m.k} = none -> Z{m.k} since last batch")


@feature("delays", needs=("arrivals",))
def delays(m):
    """By hand, the weights come from their definition by quadrature."""
    mean, most = m.number(0.8, 2.5), m.rng.randint(1, 5)
    written, law = m.rng.choice(
        [
            (f"LogNormal(log({m.span('late_by')}), 0.5)", stats.lognorm(0.5, scale=mean)),
            (f"Gamma(shape=2.5, scale={m.span('late_by')}/2.5)", stats.gamma(2.5, scale=mean / 2.5)),
            (f"Exponential(mean={m.span('late_by')})", stats.expon(scale=mean)),
        ]
    )
    weights = [
        integrate.quad(lambda u, n=n: law.cdf(n + 1 - u) - law.cdf(n - u), 0, 1, epsabs=1e-12)[0]
        for n in range(most + 1)
    ]
    weights = [weight / sum(weights) for weight in weights]
    m.say(f"param late_by = {mean} positive")
    reports = m.spelt(
        "delay as weights", f"delayed(K{m.k}, {written}, {most})", f"delayed(K{m.k}, {weights})"
    )
    lags = " + ".join(f"{weight}*lag(K{m.k}, {n})" for n, weight in enumerate(weights))
    m.offer("observation", f"0.3 + ({m.spelt('delay as lags', reports, lags)})/3")


# Noise, and states that are not compartments


@feature("lets")
def lets(m):
    m.each(f"let f{m.k} = {m.term('event', 2)}")
    m.offer("event", f"f{m.k}")


@feature("functions")
def functions(m):
    """The function's arguments hide the names `c` and `f`."""
    m.say("let hill(c, f) = 0.2 + β*c/(f + c)")
    x, half = m.term("event"), m.term("fixed")
    inner = f"(0.2 + β*{x}/({half} + {x}))"
    m.offer(
        "event", m.spelt("functions inlined", f"hill(hill({x}, {half}), c)", f"0.2 + β*{inner}/(c + {inner})")
    )


@feature("gamma noise", without=("gillespie",), needs=("arrows",))
def gamma_noise(m):
    m.each(f"noise w{m.k} ~ GammaNoise({m.scale**0.5 * 0.2}*tanh({m.term('event')}))")
    m.offer("rate", f"0.01 + w{m.k}")


@feature("noise", without=("gillespie",))
def noise(m):
    m.say(f"noise e ~ {m.law('rate', LAWS + zero_inflated_laws(m))[0]}")
    m.offer("rate", "1.1 + tanh(e/4)")


def zero_inflated_laws(m):
    if "zero inflation" not in m.features:
        return ()
    return tuple((f"ZeroInflated(0.6*tanh({{}}), {form})", support) for form, support in COUNT_LAWS)


@feature("derivatives", without=("gillespie", "map"), always=("euler",))
def derivatives(m):
    start = m.rng.choice(["= 0.5*c", "~ Normal(lambda, 0.3)", "~ Uniform(0, β)"])
    m.each(f"state X{m.k} {start if 'random start' in m.features else '= 0.5*c'}")
    m.say("state M = 0 resets", "noise dW ~ WhiteNoise()")
    m.offer("event", f"0.3 + expit(X{m.k})")
    m.offer("observation", "0.3 + tanh(M/3)")
    yield
    slope = f"{m.term('rate')}*rest{m.k} - 0.7*X{m.k} + {0.4 * m.scale**0.5}*dW"
    m.each(f"d/dt X{m.k} = {m.per_time(slope)}")
    m.say(f"d/dt M = {m.per_time(m.term('event'))}")


@feature("stiffness", kinds=("stiff",), always=("stiff",))
def stiffness(m):
    m.say("state F = 1")
    m.offer("observation", "0.1 + F")
    yield
    m.say(f"d/dt F = {m.per_time(f'1e6*(0.2 + tanh(S{m.k}/(1 + R{m.k})) - F)')}")


@feature("next", kinds=("euler", *GRIDS), always=GRIDS)
def next_rules(m):
    m.each(f"state U{m.k} = {m.term('initial')}/2")
    m.say(f"state V = U{m.k} + 1", "state H = 0 resets")
    m.offer("event", f"0.3 + expit(U{m.k})", "1.2 + tanh(V - 1)")
    m.offer("observation", "0.3 + tanh(H/3)")
    yield
    m.each(f"next U{m.k} = 0.6*U{m.k} + tanh({m.term('rate')}*rest{m.k}) - 0.5")
    m.say(f"next V ~ {m.law('rate', LAWS + zero_inflated_laws(m))[0]}")
    m.say(f"next H = H + {m.per_time('dt')}*{m.term('rate')}")


@feature("state lags", kinds=GRIDS)
def state_lags(m):
    m.offer("event", f"0.3 + expit(lag(U{m.k}, 1))", "0.3 + expit(lag(V, 3))")
    if "arrows" in m.features:
        m.offer("event", f"0.3 + tanh(lag(S{m.k}, 2)/20)")
    if m.maybe():
        m.say("history V = [0.3, -β, 2]")


@feature("assignments")
def assignments(m):
    m.each(f"state Q{m.k} = 1")
    m.offer("event", f"0.3 + tanh(Q{m.k})")
    yield
    m.each(f"every {m.span(m.some_time() + 1)}: Q{m.k} = Q{m.k}/2 + {m.term('event')}")
    if "arrows" in m.features and m.maybe():
        m.total = None
        m.each(f"at {m.moment(4 if m.moves_at_five else 5)}: R{m.k} = R{m.k} + 3")


@feature("reject", without=(*FLOWS, "map"))
def reject(m):
    m.say(
        f"reject if S{m.k} % 7 == 3 and E{m.k} % 5 == 1 and R{m.k} % 3 == 2"
        if m.kind == "gillespie"
        else "reject if chance > 0.995"
    )
    if m.kind != "gillespie":
        m.say("state chance = 0", "next chance ~ Uniform(0, 1)")


# Observations


@feature("zero inflation")
def zero_inflation(m):
    yield
    m.observe("sparse", *m.law("observation", zero_inflated_laws(m)))


@feature("censoring")
def censoring(m):
    """By hand, a value below 3 is a Bernoulli success with the Poisson's chance of that."""
    yield
    mean, hidden = f"3*{m.term('observation')}", np.arange(len(m.times)) % 3 == 1
    m.observe("small", f"Poisson({mean})", "count")
    m.observe("few", *m.law("observation", COUNT_LAWS + zero_inflated_laws(m)))
    m.data["few"] = m.data["few"].astype(object).mask(np.roll(hidden, 1), "<5")
    m.data["small"] = m.data["small"].astype(object).mask(hidden, "<3")
    if m.rewriting("censoring by hand", same_draws=False):
        m.say(f"below ~ Bernoulli(exp(-{mean})*(1 + {mean} + ({mean})^2/2))")
        m.data["below"], m.data["small"] = np.where(hidden, 1, np.nan), m.data["small"].mask(hidden)


@feature("several columns")
def several_columns(m):
    yield
    share, size = f"0.5*tanh({m.term('observation')})", f", size=5*{m.term('observation')}"
    name, size = m.rng.choice([("Multinomial", ""), ("DirichletMultinomial", size)])
    m.say(f"(kind1, kind2, kind3) ~ {name}(9, [{share}, 0.3, 0.7 - {share}]{size})")
    cuts = [sorted([0, 9, m.rng.randint(0, 9), m.rng.randint(0, 9)]) for _ in m.times]
    rows = [[high - low for low, high in itertools.pairwise(row)] for row in cuts]
    m.data[["kind1", "kind2", "kind3"]] = [[np.nan] * 3 if n == 2 else row for n, row in enumerate(rows)]


@feature("denominators")
def denominators(m):
    """Where the number tested is missing, so is the observation."""
    yield
    m.say("covariate tested")
    m.unlike.update(["found"] * m.rewriting("missing denominator by hand", same_draws=False))
    m.observe("found", f"Binomial(tested, expit({m.term('observation')} - 1))", "count", missing=0)
    m.data["tested"] = [float(m.rng.randint(9, 20)) for _ in m.times]
    m.data.loc[3, m.spelt("missing denominator by hand", "tested", "found", same_draws=False)] = np.nan


@feature("observations", always=KINDS)
def observations(m):
    """Last, to take up every term that is left. `cases` has no gap, and a zero only inside the series."""
    yield
    law, support = m.law("observation", [LAWS[m.seed % len(LAWS)]])
    m.observe("y", law + " tolerance 1e-9" * m.maybe(0.2), support)
    m.observe(f"x{m.k}", *m.law("observation"))
    m.each(f"let rest{m.k} = {m.leftovers('rate')}")
    m.say(f"cases ~ Poisson(3*{m.leftovers('observation')})")
    m.data["cases"] = [m.rng.randint(1, 6) * (n < 2 or n == 7 or m.maybe()) for n in range(len(m.times))]
