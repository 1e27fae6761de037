"""R's names for the columns of a design, built from the terms that made them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from spatialpanel.formula.coding import Coder
from spatialpanel.formula.columns import Run
from spatialpanel.formula.design import Design
from spatialpanel.formula.expr import Expr, unwrap
from spatialpanel.formula.functions import LOGICAL
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.splm.rewrite import Rewriter, one_sided, quoted

INTERCEPT = "(Intercept)"


def relabel(design: Design, rewriter: Rewriter) -> tuple[Design, dict[str, str]]:
    """The design with R's names, and R's name for each of the compiler's."""
    labeller = _Labeller(design, rewriter)
    names = {"Intercept": INTERCEPT} if any(c.intercept for c in design.columns) else {}
    for run in labeller.runs:
        names |= labeller.of_run(run)
    # R allows two columns one name, as with g, its level b, and gb. Those keep the compiler's.
    counts = Counter(names[column.name] for column in design.columns)
    names = {ours: ours if counts[theirs] > 1 else theirs for ours, theirs in names.items()}
    columns = tuple(
        replace(c, name=names[c.name], base=names.get(c.base, c.base)) for c in design.columns
    )
    return replace(design, columns=columns), labeller.levels | names


class _Labeller:
    def __init__(self, design: Design, rewriter: Rewriter) -> None:
        recipe = design.recipe
        assert isinstance(recipe, StoredFormula)
        self.runs = recipe.assembled.plan.regressors
        #: R's names for the rows of impacts that come from a categorical's derivative
        self.levels: dict[str, str] = {}
        self._rewriter, self._data = rewriter, recipe.sample.columns
        keep = recipe.assembled.keep
        self._coder = Coder(recipe.sample, recipe.learned, keep, design.panel, design.weights)
        keys = dict.fromkeys(expr.key for run in self.runs for expr in unwrap(run.term)[1])
        self._place = {key: k for k, key in enumerate(keys)}

    def of_run(self, run: Run) -> dict[str, str]:
        """R's name by the compiler's, for these columns and for what is inside their W()."""
        products: list[list[tuple[int, str, str]]] = [[]]
        for expr, full in run.scheme:
            place, columns = self._place[expr.key], self._of_factor(expr, full)
            products = [[*before, (place, *names)] for names in columns for before in products]
        # R orders the factors of an interaction by their first place in the formula.
        layer = {
            ":".join(ours for _, ours, _ in parts): ":".join(r for _, _, r in sorted(parts))
            for parts in products
        }
        names = dict(layer)
        for wrapper in reversed(unwrap(run.term)[0]):
            layer = {
                wrapper.wrap_name(ours): self._wrapped(wrapper, theirs, len(layer) == 1)
                for ours, theirs in layer.items()
            }
            names |= layer
        return names

    def _wrapped(self, wrapper: Expr, inner: str, alone: bool) -> str:
        if wrapper.node.text == self._rewriter.durbin:
            return f"lag_{inner}"
        if alone and self._rewriter.knows(wrapper.node):
            return self._rewriter.label(wrapper.node)
        return wrapper.wrap_name(inner)

    def _of_factor(self, expr: Expr, full: bool) -> list[tuple[str, str]]:
        label, names = self._text(expr), [name for name, _ in self._coder.columns(expr, full)]
        if len(names) == 1 and names[0] == expr.text:
            return [(expr.text, label + "TRUE" * self._is_logical(expr))]
        if expr.op == "W":
            return [(name, name) for name in names]
        suffixes = [name.removeprefix(expr.text) for name in names]
        labels = [label + s[1:-1].removeprefix("" if full else "T.") for s in suffixes]
        if len(expr.variables) == 1:
            self.levels |= {expr.reads[0][0] + s: r for s, r in zip(suffixes, labels, strict=True)}
        return list(zip(names, labels, strict=True))

    def _text(self, expr: Expr) -> str:
        node = expr.node
        if node.text == ".":
            return quoted(expr.text)
        if expr.op == "W" or expr.text == node.text:
            return self._rewriter.label(node)
        return self._rewriter.label(one_sided("term", expr.text))

    def _is_logical(self, expr: Expr) -> bool:
        if expr.op == "data":
            return bool(self._data[expr.value].dtype.kind == "b")
        return expr.op == "pointwise" and expr.value in LOGICAL
