"""Reports of text lines and tables, printed as text, HTML or LaTeX with users' text escaped."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

#: pdfLaTeX reads accented Latin letters, but stops at Greek ones and at mathematical signs.
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SIGNS = {"−": "-", "′": "'", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx"}
_SIGNS |= {"∞": r"\infty", "√": r"\surd", "⁻": "^-"}
_SIGNS |= {chr(ord("₀") + digit): f"_{digit}" for digit in range(10)}
_SIGNS |= {
    c: "\\" + name
    for c, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
}
_LATEX = str.maketrans(
    {c: "\\" + c for c in "&%$#_{}"}
    | {c: rf"\ensuremath{{{command}}}" for c, command in _SIGNS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # After a row's closing \\, a bare bracket or star would be read as its argument.
        "[": "{[}",
        "*": "{*}",
    }
)
_MARKDOWN = str.maketrans({c: "\\" + c for c in "\\`*_[]<>|&#$~^@"})
_WIDTH = 88


def latex_escape(text: str) -> str:
    return " ".join(text.translate(_LATEX).split())


def markdown_escape(text: str) -> str:
    return " ".join(text.translate(_MARKDOWN).split())


def numbers(values: Iterable[float], digits: int = 5) -> list[str]:
    """A column with common decimals, enough to show its smallest entry, as R prints it."""
    column = np.asarray(list(values), dtype=float)
    sizes = np.abs(column[np.isfinite(column) & (column != 0)])
    if not len(sizes):
        return [f"{v:g}" for v in column]
    low, high = np.floor(np.log10([sizes.min(), sizes.max()])).astype(int)
    decimals = max(0, digits - 1 - low)
    if decimals + max(high, 0) > digits + 7:
        return [f"{v:.{digits - 1}e}" for v in column]
    return [f"{v:.{decimals}f}" for v in column]


def probability(p: float) -> str:
    return "< 2.2e-16" if p < 2.2e-16 else f"{p:.3e}" if p < 1e-4 else f"{p:.5f}"


def stars(p: float) -> str:
    return "***" if p < 0.001 else "**" if p < 0.01 else "*" if p < 0.05 else "." if p < 0.1 else ""


@dataclass(frozen=True)
class Text:
    """A heading, if any, above lines of prose."""

    heading: str
    lines: tuple[str, ...] = ()

    def as_text(self) -> str:
        wrapped = (
            textwrap.fill(
                line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
            )
            for line in self.lines
        )
        return "\n".join([*([self.heading] if self.heading else []), *wrapped])

    def as_html(self) -> str:
        heading = [f"<strong>{html.escape(self.heading)}</strong>"] if self.heading else []
        return "<p>" + "<br>".join([*heading, *map(html.escape, self.lines)]) + "</p>"

    def as_latex(self) -> str:
        heading = [rf"\textbf{{{latex_escape(self.heading)}}}"] if self.heading else []
        return r"\noindent " + "\\\\\n".join([*heading, *map(latex_escape, self.lines)])


@dataclass(frozen=True)
class Table:
    """Cells that are already text. Columns with a blank header are aligned left."""

    heading: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    footer: tuple[str, ...] = ()

    def as_text(self) -> str:
        grid = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = [
            " ".join(
                cell.rjust(width) if title else cell.ljust(width)
                for cell, width, title in zip(row, widths, self.header, strict=True)
            ).rstrip()
            for row in grid
        ]
        footer = [Text("", self.footer).as_text()] if self.footer else []
        return "\n".join([*([self.heading] if self.heading else []), *lines, *footer])

    def as_html(self) -> str:
        def row(cells: tuple[str, ...], tag: str) -> str:
            sides = ("right" if title else "left" for title in self.header)
            inside = "".join(
                f'<{tag} style="text-align:{side};padding:0 .6em">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{inside}</tr>"

        body = "".join(row(cells, "td") for cells in self.rows)
        table = f"<table><thead>{row(self.header, 'th')}</thead><tbody>{body}</tbody></table>"
        heading = Text(self.heading).as_html() if self.heading else ""
        return heading + table + (Text("", self.footer).as_html() if self.footer else "")

    def as_latex(self) -> str:
        def row(cells: tuple[str, ...]) -> str:
            return " & ".join(map(latex_escape, cells)) + r" \\"

        sides = "".join("r" if title else "l" for title in self.header)
        lines = [rf"\noindent\begin{{tabular}}{{{sides}}}", r"\hline", row(self.header), r"\hline"]
        lines += [*map(row, self.rows), r"\hline", r"\end{tabular}"]
        heading = [Text(self.heading).as_latex()] if self.heading else []
        footer = [Text("", self.footer).as_latex()] if self.footer else []
        return "\n\n".join([*heading, "\n".join(lines), *footer])


class Printable:
    """Gives text, notebook HTML and LaTeX to anything that can list its blocks."""

    def _blocks(self) -> Iterable[Text | Table]:
        raise NotImplementedError

    def as_text(self) -> str:
        return "\n\n".join(block.as_text() for block in self._blocks())

    def as_html(self) -> str:
        return self._wrapped("\n".join(block.as_html() for block in self._blocks()))

    @staticmethod
    def _wrapped(inside: str) -> str:
        # These two classes stop notebooks from typesetting a name's dollar signs as mathematics.
        return f'<div class="spatialpanel tex2jax_ignore mathjax_ignore">\n{inside}\n</div>'

    def as_latex(self) -> str:
        return "\n\n\\medskip\n".join(block.as_latex() for block in self._blocks()) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
