"""A comparison's numbers, and how they are written in each format."""

from __future__ import annotations

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral

import pandas as pd

from spatialpanel.display import Printable, Text, latex_escape, markdown_escape, stars

_STARS = "Significance: * p < 0.05, ** p < 0.01, *** p < 0.001."
_RULE = "1px solid currentColor"


@dataclass(frozen=True)
class Entry:
    """An estimate with its error; a statistic with only a p-value; or a plain fact."""

    value: float | int | str
    error: float | None = None
    pvalue: float | None = None


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    rows: Mapping[str, Mapping[str, Entry]]  #: by row, then by column


@dataclass(frozen=True)
class _Cell:
    text: str = ""
    stars: str = ""
    number: bool = True


@dataclass(frozen=True)
class _Line:
    label: str
    cells: tuple[_Cell, ...] | None  #: None for a section's title


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printable):
    """What ``compare`` returns. It prints as text, and shows as HTML in a notebook."""

    columns: tuple[str, ...]
    _sections: tuple[Section, ...]
    notes: tuple[str, ...]
    _digits: int
    _stars: bool

    def to_frame(self) -> pd.DataFrame:
        """The unrounded numbers, by section, row and quantity, with a column for each fit."""
        rows: dict[tuple[str, str, str], dict[str, float]] = {}
        for section in self._sections:
            for row, entries in section.rows.items():
                first = {"Tests": "statistic", "Fit": "value"}.get(section.title, "estimate")
                fields = {first: "value", "std_error": "error", "p_value": "pvalue"}
                for quantity, field in fields.items():
                    values = {column: getattr(entry, field) for column, entry in entries.items()}
                    if known := {c: v for c, v in values.items() if not isinstance(v, str | None)}:
                        rows[section.title, row, quantity] = known
        # With levels in the order of the table, pandas takes the sections to be sorted.
        codes, levels = zip(
            *(pd.Index(k).factorize() for k in zip(*rows, strict=True)), strict=True
        )
        index = pd.MultiIndex(levels, codes, names=["section", "term", "quantity"])
        return pd.DataFrame(list(rows.values()), index, list(self.columns), dtype=float)

    def as_text(self) -> str:
        def text(cell: _Cell) -> str:
            tail = "" if cell.text.endswith((")", "]")) and cell.number else cell.stars or " "
            room = 3 if self._stars else 1
            return " ".join(cell.text.split()) + tail.ljust(room - (not tail))

        header = _Line("", tuple(_Cell(title, number=False) for title in self.columns))
        lines = [header, *self._lines()]
        grid = [[" ".join(line.label.split()), *map(text, line.cells or ())] for line in lines]
        widths = [max(map(len, c)) for c in zip(*(r for r in grid if len(r) > 1), strict=True)]
        rule, out = "-" * (sum(widths) + 2 * len(widths) - 2), []
        for label, *cells in grid:
            padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=False))
            out += [rule] * (not cells) + ["  ".join([label.ljust(widths[0]), *padded]).rstrip()]
        return "\n".join([rule, *out, rule, Text("", self._footer).as_text()])

    def as_html(self) -> str:
        """It sets no colour, so it follows the page's theme."""

        def cell(text: str, style: str = "", tag: str = "td", more: str = "") -> str:
            return f'<{tag}{more} style="padding:.1em 1.4em;{style}">{text}</{tag}>'

        def entry(c: _Cell) -> str:
            # The stars take no width, so that the numbers stay under each other.
            marks = f'<span style="display:inline-block;width:0">{c.stars}</span>' * bool(c.stars)
            wrap = "nowrap" if c.number else "normal"
            return cell(html.escape(c.text) + marks, f"text-align:center;white-space:{wrap}")

        titles = [cell(html.escape(c), "text-align:center", "th") for c in ("", *self.columns)]
        rows, span = [], f' colspan="{len(self.columns) + 1}"'
        for line in self._lines():
            label = html.escape(line.label)
            if line.cells is None:
                rows.append(cell(label, f"text-align:left;border-top:{_RULE}", "th", span))
            else:
                rows.append(cell(label, "text-align:left") + "".join(map(entry, line.cells)))
        body = "\n".join(f'<tr style="background:none">{row}</tr>' for row in rows)
        style = f"border-collapse:collapse;border-top:{_RULE};border-bottom:{_RULE}"
        return self._wrapped(
            f'<table style="{style}">\n<thead><tr>{"".join(titles)}</tr></thead>\n'
            f"<tbody>\n{body}\n</tbody></table>\n{Text('', self._footer).as_html()}"
        )

    def as_latex(self) -> str:
        """A ``tabular`` and its notes, which need no package."""

        def entry(c: _Cell) -> str:
            text = latex_escape(c.text)
            text = text.replace("-", "$-$") if c.number else text
            return text + (rf"\rlap{{$^{{{c.stars}}}$}}" if c.stars else "")

        count = len(self.columns)
        out = [rf"\begin{{tabular}}{{l*{{{count}}}{{@{{\hspace{{2em}}}}c}}@{{\hspace{{1.5em}}}}}}"]
        out += [r"\hline", " & ".join(["", *map(latex_escape, self.columns)]) + r" \\"]
        for line in self._lines():
            label = latex_escape(line.label)
            if line.cells is None:
                out += [r"\hline", rf"\multicolumn{{{count + 1}}}{{l}}{{\textit{{{label}}}}} \\"]
            else:
                out.append(" & ".join([label, *map(entry, line.cells)]) + r" \\")
        notes = latex_escape(" ".join(self._footer))
        out += [
            r"\hline",
            r"\end{tabular}",
            "",
            rf"\smallskip\noindent{{\footnotesize {notes}\par}}",
        ]
        return "\n".join(out) + "\n"

    def as_markdown(self) -> str:
        """A pipe table, as GitHub, Jupyter and Pandoc read it."""
        count = len(self.columns)
        grid = [["", *map(markdown_escape, self.columns)], [":--", *[":-:"] * count]]
        for line in self._lines():
            label = markdown_escape(line.label)
            if line.cells is None:
                grid.append([f"**{label}**", *[""] * count])
            else:
                grid.append([label, *(markdown_escape(c.text + c.stars) for c in line.cells)])
        table = "\n".join(f"| {' | '.join(row)} |" for row in grid)
        return f"{table}\n\n{markdown_escape(' '.join(self._footer))}\n"

    @property
    def _footer(self) -> tuple[str, ...]:
        tests = any(section.title == "Tests" for section in self._sections)
        legend = ["The tests' p-values are in brackets."] * tests + [_STARS] * self._stars
        return (*self.notes[:1], *legend, *self.notes[1:])

    def _lines(self) -> Iterator[_Line]:
        for section in self._sections:
            yield _Line(section.title, None)
            for label, entries in section.rows.items():
                pairs = [self._cells(entries.get(column)) for column in self.columns]
                upper, lower = zip(*pairs, strict=True)
                yield _Line(label, upper)
                if any(cell.text for cell in lower):
                    yield _Line("", lower)

    def _cells(self, entry: Entry | None) -> tuple[_Cell, _Cell]:
        """The value, and what stands under it."""
        if entry is None:
            return _Cell(), _Cell()
        if isinstance(entry.value, str):
            return _Cell(entry.value, number=False), _Cell()
        p, below = entry.pvalue, ""
        if entry.error is not None:
            below = f"({self._number(entry.error)})"
        elif p is not None:
            below = "[<0.001]" if p < 0.001 else f"[{p:.3f}]"
        marks = stars(p).strip(".") if self._stars and p is not None else ""
        return _Cell(self._number(entry.value), marks), _Cell(below)

    def _number(self, value: float) -> str:
        if isinstance(value, Integral):
            return f"{value:,}"
        if value == 0 or not math.isfinite(value):
            return f"{abs(value) if value == 0 else value:.{self._digits}f}"
        size = math.floor(math.log10(abs(value)))
        if not -7 < size < 10:
            return f"{value:.{max(self._digits - 1, 1)}e}"
        return f"{value:.{max(self._digits, 1 - size)}f}"
