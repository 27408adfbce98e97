"""The ``support-table`` directive, which lists what the code refuses."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from statsmodels_lor._support.features import REFUSALS


class SupportTable(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        rows = [["A fit with", "Refuses", "Because", "What to do", "Error"]]
        for refusal in REFUSALS:
            refused = "; ".join(feature.value for feature in refusal.refused)
            words = refusal.reason, refusal.way_out, refusal.error.__name__
            rows.append([refusal.given.value, refused, *words])
        lines = [".. list-table::", "   :header-rows: 1", ""]
        for first, *others in rows:
            lines += [f"   * - {first}", *(f"     - {cell}" for cell in others)]
        return self.parse_text_to_nodes("\n".join(lines))


def setup(app: Sphinx) -> None:
    app.add_directive("support-table", SupportTable)
