import sympy
from language_support import model, reference_models
from mutations import mutants, shipped_texts

from pompdsl.language import functions as f
from pompdsl.language.diagnostics import ModelError
from pompdsl.language.model import formulas_in

NODES = (sympy.Add, sympy.Mul, sympy.Pow, f.Operation, *f.LOOKED_UP)


def check_diagnostics(failure):
    assert failure.diagnostics
    for found in failure.diagnostics:
        assert 1 <= found.line <= len(failure.source.lines)
        assert 1 <= found.column <= len(failure.source.lines[found.line - 1]) + 1
        assert found.message and found.hint
    assert str(failure).replace("\n", "").isprintable()


def check_expressions(resolved):
    formulas = [*resolved.process_formulas(), *resolved.initial_formulas(), *resolved.observation_formulas()]
    formulas += [
        *resolved.timing_formulas(),
        *formulas_in(resolved.start),
        *formulas_in(resolved.process.step),
    ]
    formulas += [variable.value for variable in (*resolved.lets, *resolved.constants)]
    formulas += [parameter.default for parameter in resolved.parameters]
    for formula in formulas:
        for node in sympy.preorder_traversal(formula.expr):
            if node.is_Symbol:
                assert node in resolved.variables or node in (f.TIME, f.STEP)
            else:
                assert isinstance(node, NODES) or (node.is_Number and node is not sympy.nan)


def test_damaged_models_give_diagnostics_or_a_sound_model():
    texts = [*shipped_texts().values(), *reference_models()]
    outcomes = []
    for seed, text in enumerate(texts):
        for mutant in mutants(text, 1200 // len(texts) + 1, seed):
            try:
                try:
                    check_expressions(model(mutant))
                    outcomes.append("resolved")
                except ModelError as failure:
                    check_diagnostics(failure)
                    outcomes.append(failure.diagnostics[0].code)
            except Exception as crash:
                crash.add_note(mutant)
                raise
    assert outcomes.count("resolved") > 60
    assert len(set(outcomes)) > 15
