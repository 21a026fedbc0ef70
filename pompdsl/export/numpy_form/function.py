"""One function of the script: what it reads, the definitions that it needs, and its body."""

from __future__ import annotations

import bisect
import functools
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping

import sympy

from pompdsl.explain.network import mean_of
from pompdsl.export.layout import Layout
from pompdsl.export.numpy_form.python_text import DELAY_LAWS, PythonPrinter, python_float
from pompdsl.language import functions as f
from pompdsl.language.delays import Delayed
from pompdsl.language.diagnostics import WHOLE_MODEL, Span
from pompdsl.language.model import Constant, Covariate, Draw, Formula, Let, Noise, Parameter, State

Lines = list[str]
Entry = tuple[Span | None, str]  # a statement of Python, and where in the model it comes from
WIDTH = 110
_LONGEST_QUOTE, _LONGEST_JOINED = 300, 80


class Shared:
    """What the functions of a script have in common."""

    def __init__(self, layout: Layout) -> None:
        self.layout, model = layout, layout.model
        claim, names = layout.claim, layout.names
        self.pasts = {each: claim(f"{names[each]}_past") for each in (*layout.state_lags, *model.count_lags)}
        self.latest = {each.symbol: claim(f"previous_{each.name}") for each in layout.recalled}
        # Even a model with no state has a number of particles.
        self.first_row = names[layout.rows[0]] if layout.rows else claim("no_state")
        self.derived = {let.symbol for let in model.derived}
        self.delays: dict[str, str] = {}  # the code for some weights, and their name
        self.places = functools.cache(self._places)
        self._statements = sorted(statement.span for statement in model.statements)

    def statement_at(self, span: Span | None) -> Span | None:
        if span is None or span == WHOLE_MODEL:
            return None
        place = bisect.bisect_right(self._statements, (span.line, span.column), key=_beginning)
        return self._statements[place - 1] if place else None

    def _places(self, statement: Span | None) -> dict[str, int]:
        """Where each word first stands in the statement's right-hand side."""
        text = self.layout.model.source.quote(statement) if statement else ""
        words = re.findall(r"\w+", re.split(r"[=~]| at | probability ", text, maxsplit=1)[-1])
        return {word: place for place, word in reversed(list(enumerate(words)))}

    def quoted(self, entries: Iterable[Entry], seen: set[Span], width: int = WIDTH) -> Lines:
        """The statements, each line of the model before or beside the first that comes from it."""
        lines, sources = [], [(self.statement_at(span), code) for span, code in entries]
        for place, (statement, code) in enumerate(sources):
            if statement and statement not in seen:
                seen.add(statement)
                text = self.layout.model.source.quote(statement)
                quote = f"# line {statement.line}: {text[:_LONGEST_QUOTE]}" + " ..." * (
                    len(text) > _LONGEST_QUOTE
                )
                is_alone = statement not in (later for later, _ in sources[place + 1 : place + 2])
                if is_alone and "\n" not in code and len(code + quote) + 2 <= width:
                    code += f"  {quote}"
                else:
                    lines.append(quote)
            lines += code.split("\n")
        return lines


def _beginning(span: Span) -> tuple[int, int]:
    return span.line, span.column


class Function:
    """With `is_start` the states are defined here; with `is_top`, the constants and parameters."""

    def __init__(self, shared: Shared, *, is_start: bool = False, is_top: bool = False) -> None:
        self.shared, self.layout, self.model = shared, shared.layout, shared.layout.model
        self._is_start, self._is_top = is_start, is_top
        self.code = PythonPrinter(self._name)
        self.body: list[Entry] = []
        self._read: dict[str, None] = {}
        self._used: list[sympy.Expr] = []
        self._span: Span | None = None

    def at(self, span: Span | None) -> Function:
        """What is written next comes from this part of the model."""
        self._span = span
        self.code.follow(self.shared.places(self.shared.statement_at(span)))
        return self

    def write(self, code: str) -> None:
        self.body.append((self._span, code))

    def define(self, wanted: str, code: str) -> str:
        self.write(f"{(name := self.layout.claim(wanted))} = {code}")
        return name

    def read(self, row: str) -> str:
        self._read[row] = None
        return row

    def value(self, value: Formula | Draw) -> str:
        """Under `process ode` only an initial state is drawn."""
        if isinstance(value, Formula) or (self.layout.is_skeleton and not self._is_start):
            return self.code(mean_of(value))
        is_count = value.distribution.support.whole
        return self.code.draw(value) + ".astype(float)" * is_count

    def _name(self, node: sympy.Expr) -> str:
        shared, layout = self.shared, self.layout
        if node in (f.TIME, f.STEP):
            return node.name
        if isinstance(node, f.Lag | f.CountLag):
            return f"{self.read(shared.pasts[node.args[0]])}[:, {int(node.args[1]) - 1}]"
        if isinstance(node, f.Previous):
            latest = self.read(shared.latest[node.args[0]])
            return f"np.where(np.isnan({latest}), {self.code(node.args[1])}, {latest})"
        if isinstance(node, f.CovariateLag):
            return self._covariate(node.args[0], self.code(f.TIME - node.args[1]))
        if isinstance(node, Delayed):
            return self._delayed(node)
        if node in layout.rows and not self._is_start:
            return self.read(layout.names[node])
        variable = self.model.variables[node]
        if self._is_top or not (isinstance(variable, Constant | Parameter) or node in shared.derived):
            self._used.append(node)
        return layout.names[node]

    def _covariate(self, symbol: sympy.Expr, time: str) -> str:
        covariate = self.model.variables[symbol]
        assert isinstance(covariate, Covariate)
        return (
            f"{'held' if covariate.stepwise else 'np.interp'}({time}, *covariates[{literal(covariate.name)}])"
        )

    def _delayed(self, node: Delayed) -> str:
        law = DELAY_LAWS[node.law].format(*map(self.code, node.arguments))
        code = f"delay_weights({law}, {node.last}, {self.code.number(self.layout.interval_of(node.count))})"
        if code not in self.shared.delays:
            self.shared.delays[code] = self.layout.claim(f"{node.count.name}_delay")
        counts = [self.code(node.count)]
        counts += [f"{self.read(self.shared.pasts[node.count])}[:, :{node.last}]"] if node.last else []
        return f"np.dot(np.column_stack([{', '.join(counts)}]), {self.shared.delays[code]})"

    def _definition(self, symbol: sympy.Expr) -> str:
        variable, layout = self.model.variables[symbol], self.layout
        self.at(variable.span)
        if isinstance(variable, Covariate):
            return self._covariate(symbol, "t")
        if isinstance(variable, Noise):
            return self.value(variable.draw)
        if isinstance(variable, State):
            return self.value(variable.initial) if self._is_start else self.code(layout.network.sums[symbol])
        value = float(layout.numbers[symbol]) if self._is_top else None
        if isinstance(variable, Let) or (
            isinstance(variable, Constant)
            and variable.value.expr.free_symbols
            and layout.numbers.of(variable.value.expr) == value
        ):
            return self.code(variable.value.expr)
        return python_float(float(layout.numbers[symbol]))

    def definitions(self, finish: Callable[[sympy.Expr, str], str] = lambda _, code: code) -> list[Entry]:
        """All that has been used, in the model's order, but each after what it uses."""
        variables, waiting = self.model.variables, self._used
        found: dict[sympy.Expr, tuple[str, list[sympy.Expr]]] = {}
        while waiting:
            if (symbol := waiting.pop()) not in found:
                self._used = []
                found[symbol] = finish(symbol, self._definition(symbol)), self._used
                waiting += self._used
        groups: list[tuple[Span | None, dict[sympy.Expr, str]]] = []  # each to stand on one line

        def enter(symbols: Iterable[sympy.Expr]) -> None:
            for symbol in sorted(symbols, key=lambda each: (variables[each].span, variables[each].position)):
                if symbol not in found:
                    continue
                code, inputs = found.pop(symbol)
                enter(inputs)
                is_sum = isinstance(variables[symbol], State) and not self._is_start
                statement = None if is_sum else self.shared.statement_at(variables[symbol].span)
                before, group = groups[-1] if groups else (None, {})
                is_short = len(self._assignment(group | {symbol: code})) <= _LONGEST_JOINED
                if statement and statement == before and is_short and not group.keys() & inputs:
                    group[symbol] = code
                else:
                    groups.append((statement, {symbol: code}))

        enter(list(found))
        return [(statement, self._assignment(group)) for statement, group in groups]

    def _assignment(self, codes: Mapping[sympy.Expr, str]) -> str:
        return f"{', '.join(self.layout.names[symbol] for symbol in codes)} = {', '.join(codes.values())}"

    def lines(self, *, quotes: bool = True, indent: int = 4, before: list[Entry] | None = None) -> Lines:
        entries = [*(self.definitions() if before is None else before), *self.body]
        opening = []
        if not self._is_start and any(re.search(r"\bparticles\b", code) for _, code in entries):
            opening.append(f'particles = len(states["{self.shared.first_row}"])')
        order = {self.layout.names[row]: place for place, row in enumerate(self.layout.rows)}
        rows = sorted(self._read, key=lambda row: order.get(row, len(order)))
        while rows:
            some = textwrap.wrap(", ".join(rows[:20]), 30, break_long_words=False)[0].rstrip(",").split(", ")
            opening.append(f"{', '.join(some)} = " + ", ".join(f'states["{row}"]' for row in some))
            rows = rows[len(some) :]
        entries = entries if quotes else [(None, code) for _, code in entries]
        return [" " * indent + line for line in opening + self.shared.quoted(entries, set(), WIDTH - indent)]


def literal(text: str) -> str:
    return f'"{text}"' if re.fullmatch(r"[\w ,\[\]-]*", text) else repr(text)


def bracketed(opening: str, items: Iterable[str], closing: str, width: int = WIDTH - 8) -> str:
    """On one line if it fits. Lines break only between items."""
    items = list(items)
    if len(text := opening + ", ".join(items) + closing) <= width and "\n" not in text:
        return text
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1] + item) > width - 5:
            lines.append("")
        lines[-1] += f"{item}, "
    return "\n".join([opening, textwrap.indent("\n".join(map(str.rstrip, lines)), "    "), closing])


def updated(opening: str, rows: Mapping[str, str]) -> str:
    """The states, with new values in some rows."""
    return bracketed(f"{opening}dict(", ["states", *(f"{row}={code}" for row, code in rows.items())], ")")
