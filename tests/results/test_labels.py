"""Users' labels stay text in tables, CSV files and legends."""

import csv
import io

import pytest

from statsmodels_lor import graphics
from tests.helpers import fit, simulated

pytestmark = pytest.mark.statsmodels

LABELS = {"north": "<1 a day", "south": '<b>daily</b>, "10" mg', "west": "x5%_\\x & $y$"}


@pytest.fixture(scope="module")
def results():
    data = simulated().assign(arm=lambda d: d["site"].map(LABELS))
    return fit(data, "y ~ arm + C(time, levels=[3, 2, 1])")


def summaries(results):
    return results.summary(), results.get_margeff().summary()


def test_single_tables(results):
    for summary in summaries(results):
        table = summary.tables[1]
        for shown in (table.as_html(), table._repr_html_()):
            assert "<b>" not in shown
            assert "&lt;b&gt;daily&lt;/b&gt;" in shown
        for shown in (table.as_latex_tabular(), table._repr_latex_()):
            assert r"5\%\_\textbackslash{}x \& \$y\$" in shown
        assert LABELS["south"] in str(table)
        rows = list(csv.reader(io.StringIO(table.as_csv())))
        assert rows == table.data


def test_csv_is_rectangular_and_holds_no_formula(results):
    names = ["=1+1", "+x", "-2+3", "@a", " =b", "a;=b", "-1.5", "c"]
    names = [*names[: len(results.params) - 1], 'd,"e"\nf']
    summary = results.summary(yname="=y", xname=names)
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert {len(row) for row in rows} == {7}
    assert rows[0][1] == "'=y"
    expected = ["'=1+1", "'+x", "'-2+3", "'@a", "'=b", "a;=b", names[-1]]
    assert [row[0] for row in rows[6:13]] == expected
    assert float(rows[6][1]) == pytest.approx(results.params.iloc[0], abs=1e-4)
    assert results.params.iloc[0] < 0


def test_legends_keep_a_label_that_starts_with_an_underscore(ax):
    data = simulated(categories=3)
    data["_y"] = data["y"].map({1: "_none", 2: "some", 3: "all"})
    results = fit(data, "_y ~ x1", categories=["_none", "some", "all"])
    graphics.plot_fitted_proportions(results, ax=ax)
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["_none", "some", "all"]
    graphics.plot_probabilities(results, "x1", ax=ax)
    assert ax.get_legend().get_texts()[0].get_text() == "_y = _none"
