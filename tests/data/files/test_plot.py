"""`check --plot` draws the data as read."""

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

from pompdsl.cli.authoring import check
from pompdsl.data.load import load_dataset
from pompdsl.errors import UsageError
from pompdsl.language.frontend import resolve, source_from_text
from pompdsl.plots.data import plot_data


@pytest.fixture
def draw(tmp_path):
    def drawing(text, table):
        (tmp_path / "d.csv").write_text(table)
        model = resolve(source_from_text(text, tmp_path / "m.pomp"))
        return plot_data(model, load_dataset(model))

    yield drawing
    pyplot.close("all")


def test_missing_and_censored_values_and_covariates_show(draw):
    table = "date,cases,rain\n2020-03-01,<5,1\n2020-03-02,9,2\n2020-03-03,NA,3\n2020-03-04,7,4\n"
    cases, rain = draw(
        'data "d.csv" by date in days censored; covariate rain; cases ~ Poisson(rain)', table
    ).axes
    marks = {text: mark for mark, text in zip(*cases.get_legend_handles_labels(), strict=True)}
    assert marks["missing"].get_xdata().tolist() == [2]
    assert marks["censored"].get_segments()[0].tolist() == [[0, 0], [0, 4]]
    np.testing.assert_array_equal(cases.lines[0].get_ydata(), [np.nan, 9, np.nan, 7])
    assert rain.lines[0].get_ydata().tolist() == [1, 2, 3, 4] and "2020" in rain.get_xlabel()


def test_many_strata_share_a_heat_map(draw):
    table = "day,age,cases\n" + "".join(
        f"{day},{age},{day * age}\n" for day in (1, 2) for age in range(1, 31)
    )
    figure = draw('data "d.csv" by day; index age = 1 to 30; cases[a] ~ Poisson(1) for a in age', table)
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), np.outer(range(1, 31), (1, 2)))


def test_no_data_is_said_so(draw):
    with pytest.raises(UsageError, match="no data"):
        draw("cases ~ Poisson(1)", "")


def test_the_command_writes_the_file_unless_there_is_an_error(tmp_path):
    (tmp_path / "d.csv").write_text("day,$x^$\n1,2\n2,5\n")
    for column, drawn in (("other", False), ("`$x^$`", True)):
        (tmp_path / "m.pomp").write_text(f'data "d.csv" by day; {column} ~ Poisson(3)')
        CliRunner().invoke(check.command, [str(tmp_path / "m.pomp"), "--plot", str(tmp_path / "d.png")])
        assert (tmp_path / "d.png").exists() == drawn
