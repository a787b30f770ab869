"""Summary tables in statsmodels' style, with users' labels escaped in HTML and LaTeX."""

from __future__ import annotations

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",
    "]": "{]}",
}


class Block(NamedTuple):
    """A table of text. The first column labels the rows."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str


def number(value: float, digits: int = 4) -> str:
    """Format a figure so that neither a tiny nor a huge one loses its digits."""
    if np.isnan(value):
        return ""
    plain = value == 0 or 10.0 ** (2 - digits) <= abs(value) < 1e7
    return f"{value:.{digits}f}" if plain else f"{value:.{digits - 1}g}"


def facts(left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]) -> Block:
    """Lay out two columns of labelled values."""
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Block(None, [[*a, *b] for a, b in pairs], "lrlr")


class Report(Summary):
    """A title, tables and notes."""

    def __init__(self, title: str, blocks: Sequence[Block], notes: Sequence[str]) -> None:
        super().__init__()
        self._title, self._blocks, self._notes = title, blocks, notes
        self.tables = [SimpleTable(b.rows, b.header) for b in blocks]
        if notes:
            lines = [_wrapped(f"[{i}] {note}") for i, note in enumerate(notes, 1)]
            self.extra_txt = "\n".join(["Notes:", *lines])

    def as_text(self) -> str:
        """Give the summary as plain text."""
        tables = [[*([b.header] if b.header else []), *b.rows] for b in self._blocks]
        widths = [[max(map(len, column)) for column in zip(*t, strict=True)] for t in tables]
        for own in widths:  # tables of one shape line up
            alike = [
                w
                for w, b in zip(widths, self._blocks, strict=True)
                if len(w) == len(own) and b.header
            ]
            if any(own is w for w in alike):
                own[:] = np.max(alike, axis=0)
        total = max(WIDTH, *(sum(own) + 2 * (len(own) - 1) for own in widths))
        lines = [self._title.center(total)]
        for block, table, own in zip(self._blocks, tables, widths, strict=True):
            gap, extra = divmod(total - sum(own), len(own) - 1)
            lines.append("=" * total)
            for i, row in enumerate(table):
                cells = [
                    text.ljust(width) if side == "l" else text.rjust(width)
                    for text, width, side in zip(row, own, block.align, strict=True)
                ]
                lines.append((" " * gap).join([cells[0] + " " * extra, *cells[1:]]))
                lines += ["-" * total] if block.header and i == 0 else []
        lines += ["=" * total, *(["", self.extra_txt] if self.extra_txt else [])]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Give the summary as HTML."""
        parts = [f"<p><strong>{html.escape(self._title)}</strong></p>"]
        for block in self._blocks:
            rows = [_row(block.header, "<th>{}</th>", "", html.escape)] if block.header else []
            rows += [_row(row, "<td>{}</td>", "", html.escape) for row in block.rows]
            body = "\n".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(f'<table class="simpletable">\n{body}\n</table>')
        parts += [f"<p>[{i}] {html.escape(note)}</p>" for i, note in enumerate(self._notes, 1)]
        return "\n".join(parts)

    def as_latex(self) -> str:
        """Give the summary as LaTeX, which needs the booktabs package."""
        lines = [r"\begin{center}", rf"\textbf{{{_latex(self._title)}}}", ""]
        for block in self._blocks:
            lines += [rf"\begin{{tabular}}{{{block.align}}}", r"\toprule"]
            if block.header:
                lines += [_row(block.header, "{}", " & ", _latex) + r" \\", r"\midrule"]
            lines += [_row(row, "{}", " & ", _latex) + r" \\" for row in block.rows]
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines.append(r"\end{center}")
        lines += [f"\n{_latex(f'[{i}] {note}')}" for i, note in enumerate(self._notes, 1)]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.as_text()


def _wrapped(note: str) -> str:
    """Break a note into lines, but never inside a term such as I(Age > 0)."""
    joined = re.sub(r"\w\([^()]*\)", lambda term: term[0].replace(" ", "\0"), note)
    return textwrap.fill(joined, WIDTH, break_on_hyphens=False).replace("\0", " ")


def _row(cells: Sequence[str], pattern: str, between: str, escape: Callable[[str], str]) -> str:
    return between.join(pattern.format(escape(cell)) for cell in cells)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)
