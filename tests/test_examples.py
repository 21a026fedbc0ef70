"""Each example runs with --quick, says what it claims to, and saves its pictures."""

import re
import runpy
import sys

import matplotlib.image
import pytest
from support import ROOT

EXAMPLES = ROOT / "examples"
NUMBER = r"([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """What the script prints, cut at its headings."""

    def sections(name, pictures):
        folder = tmp_path / "new" / "pictures"
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, str(folder), "--quick"])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        written = {path for path in tmp_path.rglob("*") if path.is_file()}
        assert written == {folder / f"{picture}.png" for picture in pictures}
        assert all(matplotlib.image.imread(path)[..., :3].std() > 0.02 for path in written)
        return [part for part in re.split(r"^# ", capsys.readouterr().out, flags=re.MULTILINE) if part]

    return sections


def numbers(pattern, text):
    """The numbers that stand where the pattern has #."""
    found = re.search(pattern.replace("#", NUMBER), text, re.MULTILINE)
    assert found, text
    return [float(group) for group in found.groups()]


def test_boarding_school(run):
    pictures = ("simulations", "filter", "local_search", "global_search", "profile", "comparison")
    simulated, filtered, local, searched, profiled, compared = run(
        "boarding_school", [f"school_{picture}" for picture in pictures]
    )
    assert "200 simulations" in simulated
    # R pomp has -87.3 at the guess and -74.0 near the maximum. Small filters read low.
    (guess,), (best,) = numbers("boarding_school: #", filtered), numbers("Log likelihood: #", searched)
    assert -92 < guess < -81 and -80 < best < -70 and best > guess
    assert numbers(r"^Beta +#", local)[0] != 2
    estimate, lower, upper = numbers("R0 = #, 95% interval # to #", profiled)
    assert 1 < lower < estimate < upper < 6
    assert all(name in compared for name in ("SIR", "SEIR", "autoregressive NB"))


def test_consett(run):
    along_beta, along_recovery, surface = run(
        "consett", ["consett_slice_Beta", "consett_slice_mu_IR", "consett_surface"]
    )
    assert "Beta" in along_beta and "mu_IR" in along_recovery
    # R pomp has -106.6 at the centre, and -104.4 at the best point that it finds anywhere.
    assert all(
        -110 < numbers("likelihood: #", part)[0] < -102 for part in (along_beta, along_recovery, surface)
    )
    low, high = numbers("Beta runs from # to #", surface)
    assert low <= 22 and 19 <= high < 40


def test_weighted_mean(run):
    good, narrow, sparse, held, free, profiled = run(
        "weighted_mean", ["sweep_line", "sweep_flu", "sweep_flu_lopsided"]
    )
    for name, exact in (("a", 0.008635), ("b", 0.7049)):
        swept, hessian = numbers(f"sd of {name}: # by the weighted mean, # by", good)
        assert swept == pytest.approx(exact, rel=0.06) and hessian == pytest.approx(exact, rel=0.002)
    assert "warning" not in good
    assert "too narrow for `a`" in narrow and "too sparse" in sparse
    assert numbers(r"^R0 +#", held)[0] == pytest.approx(1.4008, abs=0.007)
    assert "lopsided in `k`" in free
    estimate, lower, upper = numbers("k = #, 95% interval # to #", profiled)
    assert estimate == pytest.approx(94, abs=1) and upper - estimate > 2 * (estimate - lower)


def test_resampling(run):
    exact, resampled, direct = run("resampling", ["resampling"])
    assert "(exact)" in exact
    assert abs(numbers("Error: #", resampled)[0]) < 0.5 and "warning" not in resampled
    assert numbers("Error: #", direct)[0] < -15 and "carry all the weight" in direct
