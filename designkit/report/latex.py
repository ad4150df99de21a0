"""The report as a LaTeX document for pdflatex."""

from collections.abc import Callable, Iterator, Sequence
from importlib import resources

from matplotlib.figure import Figure

from designkit.core.findings import Checks, Section, Step, Table
from designkit.core.formatting import notation
from designkit.report import overview
from designkit.report.contents import sections
from designkit.report.latex_text import declarations, escape, in_mathematics, prose
from designkit.report.line_breaks import narrowed, pieces, width
from designkit.report.opening.measurements import HEADING, measurements
from designkit.report.opening.signal_tables import in_blocks, shown_gains
from designkit.report.opening.terms import Terms
from designkit.result import Result

_COLOURS = {"proved": "pass", "refuted": "fail", "undecided": "doubt"}
_WIDEST_PIECE = 330  # characters, which shrink to a third
_MOST_ROWS = 30
_LONGEST_LISTING = 12_000
_LONGEST_CELL = 30  # characters that a table's cell keeps on one line
_LONGEST_TEXT = 3000


def render(result: Result, link: Callable[[Figure], str]) -> str:
    """`link` saves a figure, and gives its path."""
    verdict = rf"\textbf{{\large {result.standing}}}\quad {prose(result.conclusion)}"
    blocks = [
        rf"{{\raggedright\LARGE\bfseries {escape(overview.title(result))}\par}}",
        rf"{{\color{{muted}}{escape(overview.subtitle(result))}\par}}",
        rf"{{\color{{{overview.tone(result)}}}{verdict}\par}}",
        *(rf"{{\color{{doubt}}\textbf{{Warning.}} {prose(warning)}\par}}" for warning in result.warnings),
    ]
    terms = Terms()
    blocks.append(_note(terms.new_in(*result.warnings)))
    if measured := measurements(result):
        blocks += [rf"\subsection*{{{HEADING}}}", _table(measured.table)]
        blocks += map(_numbers, in_blocks(measured.noise)) if measured.noise else []
        blocks += [_note(measured.noise_meaning), _note(measured.remark)]
    for gain in shown_gains(result):
        blocks += [rf"\subsection*{{{gain.heading}}}", _equations(gain.equations)]
        blocks += [*map(_numbers, gain.tables), rf"{{\raggedright {prose(gain.legend)}\par}}"]
    blocks += [r"\subsection*{Checks}", _checks(result.checks, terms)]
    for section in sections(result):
        blocks += _section(section, "section", link, terms)
    body = "\n\n".join(
        [*filter(None, blocks), rf"\vfill{{\footnotesize\color{{muted}}{escape(overview.footer())}\par}}"]
    )
    preamble = (resources.files("designkit.report") / "templates" / "preamble.tex").read_text(encoding="ascii")
    characters = [r"\ifdefined\DeclareUnicodeCharacter", *declarations(body), r"\fi"]
    return "\n".join([preamble, *characters, "", r"\begin{document}", "", body, "", r"\end{document}", ""])


def _note(words: str) -> str:
    return rf"{{\raggedright\small\color{{muted}}{prose(words)}\par}}" if words else ""


def _section(section: Section, level: str, link: Callable[[Figure], str], terms: Terms) -> Iterator[str]:
    yield rf"\{level}{{{escape(section.title[:_LONGEST_TEXT])}}}"
    for step in section.steps:
        yield from (*_step(step), _note(terms.new_in(step.title, step.text)))
    yield from (*map(prose, section.paragraphs), _note(terms.new_in(*section.paragraphs)))
    yield from map(_table, section.tables)
    if 0 < len(section.listing) <= _LONGEST_LISTING:
        lines = "\\par\n".join(map(_verbatim, section.listing.split("\n")))
        yield f"The matrices at full precision:\n\n{{\\raggedright\\footnotesize\\ttfamily\\parskip=0pt\n{lines}\\par}}"
    for figure, caption in section.figures:
        picture = (
            rf"\centering\includegraphics[width=\linewidth,height=0.8\textheight,keepaspectratio]{{{link(figure)}}}"
        )
        yield rf"\begin{{minipage}}{{\linewidth}}{picture}\par\small\color{{muted}}{escape(caption)}\end{{minipage}}"
    for part in section.parts:
        yield from _section(part, "subsection", link, terms)


def _verbatim(line: str) -> str:
    return escape(line).replace(r"\ensuremath{-}", "-")


def _step(step: Step) -> Iterator[str]:
    yield from (
        rf"\subsection{{{escape(step.title)}}}",
        prose(step.text) + (r"\par\nopagebreak" if step.symbols or step.numbers else ""),
        _equations(step.symbols),
    )
    yield r"{\small\color{muted}In numbers:\par}\nopagebreak" if step.symbols and step.numbers else ""
    yield _equations(step.numbers)
    if step.table:
        yield _table(step.table)


def _equations(lines: Sequence[str]) -> str:
    """Matrices stand side by side where there is room."""
    lines = narrowed(lines)
    joint = "\\hskip 2.5em\n" if any("bmatrix" in line for line in lines) else "\\par\n"
    written = (
        "\\penalty500\n".join(rf"\piece{{{in_mathematics(_roomy(piece))}}}" for piece in _fitting(line))
        for line in lines
    )
    return f"\\begin{{working}}\n{joint.join(written)}\n\\end{{working}}" if lines else ""


def _roomy(piece: str) -> str:
    """Fractions in a matrix at full size, with the room that they need."""
    if "bmatrix" not in piece or r"\frac" not in piece:
        return piece
    return piece.replace(r"\frac", r"\dfrac").replace(r" \\ ", r" \\[2ex] ")


def _fitting(latex: str) -> list[str]:
    if not notation.is_too_large(latex):
        parts = pieces(latex)
        if all(width(part) <= _WIDEST_PIECE and part.split(r"\\")[0].count("&") < 60 for part in parts):
            return parts
    return [notation.left_out(latex)]


def _checks(checks: Checks, terms: Terms) -> str:
    rows = [
        (
            rf"{escape(check.title)}\newline{{\footnotesize\color{{muted}}\texttt{{{escape(check.id)}}}"
            + ("}" if check.required else ", not required}"),
            rf"\textcolor{{{_COLOURS[check.status]}}}{{\textbf{{{check.status}}}}}",
            prose(check.statement[:_LONGEST_TEXT])
            + rf" {{\small\color{{muted}}{escape(terms.new_in(check.title, check.statement))}}}",
        )
        for check in checks.values()
    ]
    return _long_table([0.36, 0.12, 0.52], [rf"{' & '.join(row)} \\ \hline" for row in rows])


def _table(table: Table) -> str:
    """Short or many cells each keep to one line, and shrink to fit. Others wrap, and may run over pages."""
    lines = [" & ".join(rf"\textbf{{{prose(heading)}}}" for heading in table.headings) + r" \\ \hline"]
    lines += [" & ".join(prose(cell[:_LONGEST_TEXT]) for cell in row) + r" \\" for row in table.rows]
    sizes = [max(map(len, column)) for column in zip(table.headings, *table.rows, strict=True)]
    unwrapped = max(sizes) <= _LONGEST_CELL or len(sizes) > 3
    if unwrapped and sum(sizes) <= _WIDEST_PIECE and len(lines) <= _MOST_ROWS:
        return "\n".join([rf"\fit{{\small\begin{{tabular}}{{@{{}}{'l' * len(sizes)}@{{}}}}", *lines, r"\end{tabular}}"])
    shares = [min(size, 2 * _LONGEST_CELL) + 8 for size in sizes]
    return _long_table([share / sum(shares) for share in shares], lines)


def _numbers(table: Table) -> str:
    """A block of `in_blocks`, as pieces that each fit a page and repeat the headings."""
    heading, *lines = (
        " & ".join(prose(cell[:_WIDEST_PIECE]) for cell in row) + r" \\" for row in (table.headings, *table.rows)
    )
    opening = rf"\fit{{\small\begin{{tabular}}{{@{{}}l{'r' * (len(table.headings) - 1)}@{{}}}}"
    return "\n\n".join(
        "\n".join([opening, rf"{heading} \hline", *lines[start : start + _MOST_ROWS], r"\end{tabular}}"])
        for start in range(0, len(lines), _MOST_ROWS)
    )


def _long_table(shares: Sequence[float], lines: Sequence[str]) -> str:
    columns = "".join(
        rf">{{\raggedright\arraybackslash}}p{{\dimexpr{share:.3f}\linewidth-2\tabcolsep}}" for share in shares
    )
    return "\n".join([rf"\begin{{longtable}}{{{columns}}}", *lines, r"\end{longtable}"])
