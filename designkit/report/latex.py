"""The report as a LaTeX document for pdflatex."""

from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import assert_never

from matplotlib.figure import Figure

from designkit.core.findings import Listing, Table
from designkit.report import blocks, line_breaks, table_widths
from designkit.report.blocks import APPENDIX, SIGN_OFF, Block, Document, Link
from designkit.report.latex_text import declarations, escape, in_mathematics, printed_length, prose, verbatim
from designkit.report.opening.measurements import as_table

_COLOURS = {"proved": "pass", "refuted": "fail", "undecided": "doubt"}
_HEADINGS = ("section", "subsection", "subsubsection")
_LONGEST_TEXT = 3000  # characters in a heading or a cell, which cannot run over a page
_LONGEST_LISTING = 120_000  # characters
_COLUMN_GAP = 3  # characters
_MOST_LINES_IN_PLACE = 12  # a longer listing goes to the appendix


def render(document: Document, save: Callable[[Figure], str]) -> str:
    """`save` keeps a figure, and gives its path."""
    writer = _Writer(save)
    verdict = document.verdict
    standing = rf"\textbf{{\large {verdict.word}{verdict.doubts}}}\quad {prose(verdict.sentence)}"
    parts = [
        rf"{{\raggedright\LARGE\bfseries {escape(document.title)}\par}}",
        rf"{{\color{{muted}}{prose(document.subtitle)}\par}}",
        rf"{{\color{{{verdict.tone}}}{standing}\par}}",
        *writer.written(document.opening),
        _contents(document),
        *writer.written(document.chapters),
        r"\par\vspace{2em}" + r"\quad ".join(rf"{label}~\hrulefill" for label in SIGN_OFF),
        _note(document.footer),
    ]
    if writer.appendix:
        parts += [rf"\clearpage\section*{{{APPENDIX}}}", *writer.appendix]
    body = "\n\n".join(filter(None, parts))
    preamble = (resources.files("designkit.report") / "templates" / "preamble.tex").read_text(encoding="ascii")
    characters = [r"\ifdefined\DeclareUnicodeCharacter", *declarations(body), r"\fi"]
    return "\n".join([preamble, *characters, "", r"\begin{document}", "", body, "", r"\end{document}", ""])


class _Writer:
    """Paper cannot fold, so what a screen folds away is kept for the `appendix`."""

    def __init__(self, save: Callable[[Figure], str]) -> None:
        self._save = save
        self.appendix: list[str] = []

    def written(self, content: Sequence[Block], level: int = 0) -> Iterator[str]:
        for block in content:
            match block:
                case blocks.Chapter():
                    yield _heading(block, level)
                    yield from self.written(block.blocks, level + 1)
                case blocks.Paragraph():
                    yield _paragraph(block)
                case blocks.Scope():
                    yield _table(block.table)
                case blocks.Equations():
                    yield _note(f"{block.label}:") + r"\nopagebreak" if block.label else ""
                    yield _equations(block.lines)
                case blocks.Folded():
                    yield self._set_aside(f"{block.title}, for {block.number}", _equations(block.lines))
                case Table():
                    yield _table(block)
                case blocks.Numbers():
                    yield from map(_numbers, block.tables)
                case blocks.Figures():
                    yield _table(as_table(block.measurements))
                case blocks.Claims():
                    yield _claims(block)
                case blocks.Evidence():
                    yield _evidence(block)
                case Listing():
                    yield self._listing(block)
                case blocks.Picture():
                    yield _picture(block, self._save(block.figure))
                case _:
                    assert_never(block)

    def _set_aside(self, title: str, content: str) -> str:
        number = f"A.{len(self.appendix) + 1}"
        self.appendix.append(rf"\subsection*{{{_target(number)}{number}\quad {escape(title)}}}" + f"\n{content}")
        return rf"{{\small {escape(title)}: see {_link(Link(f'{number} in the appendix', number))}.\par}}"

    def _listing(self, listing: Listing) -> str:
        parts = []
        if sum(map(len, listing.code.values())) > _LONGEST_LISTING:
            return _note(f"The code for {listing.title} is too long to print. The HTML and Markdown reports have it.")
        for language, code in listing.code.items():
            lines = "\n".join(rf"\mbox{{}}{verbatim(line)}\par" for line in code.split("\n"))
            parts.append(
                _note(f"{language}: {listing.title}") + f"\\nopagebreak\n\\begin{{code}}\n{lines}\n\\end{{code}}"
            )
        if sum(code.count("\n") + 1 for code in listing.code.values()) <= _MOST_LINES_IN_PLACE:
            return "\n".join(parts)
        return self._set_aside(f"Code for {listing.title}", "\n".join(parts))


def _target(anchor: str) -> str:
    return rf"\hypertarget{{{anchor}}}{{}}" if anchor else ""


def _link(link: Link | None) -> str:
    return rf"\hyperlink{{{link.anchor}}}{{{escape(link.words)}}}" if link else ""


def _contents(document: Document) -> str:
    links = (_link(Link(f"{chapter.number} {chapter.title}".strip(), chapter.anchor)) for chapter in document.chapters)
    return rf"{{\raggedright\small\textbf{{Contents:}} {' · '.join(links)}\par}}"


def _heading(chapter: blocks.Chapter, level: int) -> str:
    """The document has its own numbers, and a bookmark keeps each chapter in reach."""
    number = rf"{chapter.number}\quad " if chapter.number else ""
    title = escape(chapter.title[:_LONGEST_TEXT])
    heading = rf"\{_HEADINGS[min(level, 2)]}*{{{_target(chapter.anchor)}{number}{title}}}"
    if level:
        return heading
    return heading + rf"\pdfbookmark{{{f'{chapter.number} {title}'.strip()}}}{{mark-{chapter.anchor}}}"


def _note(words: str) -> str:
    return rf"{{\raggedright\small\color{{muted}}{prose(words)}\par}}" if words else ""


def _paragraph(paragraph: blocks.Paragraph) -> str:
    if paragraph.style == "warning":
        return rf"{{\color{{doubt}}\textbf{{Warning.}} {prose(paragraph.words)}\par}}"
    return _note(paragraph.words) if paragraph.style == "note" else prose(paragraph.words)


def _equations(lines: Sequence[str]) -> str:
    """Matrices stand side by side where there is room."""
    joint = "\\hskip 2.5em\n" if line_breaks.side_by_side(lines) else "\\par\n"
    written = (
        "\\penalty500\n".join(rf"\piece{{{in_mathematics(_roomy(piece))}}}" for piece in equation)
        for equation in line_breaks.on_paper(lines)
    )
    return f"\\begin{{working}}\n{joint.join(written)}\n\\end{{working}}" if lines else ""


def _roomy(piece: str) -> str:
    """Fractions in a matrix at full size, with the room that they need."""
    if "bmatrix" not in piece or r"\frac" not in piece:
        return piece
    return piece.replace(r"\frac", r"\dfrac").replace(r" \\ ", r" \\[2ex] ")


def _status(status: str) -> str:
    return rf"\textcolor{{{_COLOURS.get(status, 'muted')}}}{{\textbf{{{status}}}}}"


def _claims(claims: blocks.Claims) -> str:
    rows = []
    for claim in claims.rows:
        aside = rf"\newline{{\footnotesize\color{{muted}}{prose(claim.aside)}}}" if claim.aside else ""
        finding = f"{prose(claim.finding[:_LONGEST_TEXT])} {_link(claim.link)}"
        rows.append((_target(claim.anchor) + prose(claim.title) + aside, _status(claim.status), finding))
    return _long_table(_wrapping([0.35, 0.13, 0.52]), claims.headings, rows, ruled=True)


def _evidence(evidence: blocks.Evidence) -> str:
    check = evidence.check
    heading = rf"{_target(evidence.anchor)}\textbf{{{prose(check.title)}:}} {_status(check.status)}."
    lines = [f"{heading} {prose(check.statement)} {_link(evidence.back)}"]
    lines += [rf"\textcolor{{muted}}{{{prose(label)}:}} {prose(fact)}" for label, fact in evidence.facts]
    return "\n".join([r"\begin{evidence}", "\\par\n".join(lines), _equations(evidence.equations), r"\end{evidence}"])


def _picture(picture: blocks.Picture, path: str) -> str:
    image = rf"\centering\plot{{{path}}}"
    caption = rf"\small\textbf{{Figure {picture.number}.}} {prose(picture.caption)}"
    return rf"\begin{{minipage}}{{\linewidth}}{image}\par{caption}\end{{minipage}}"


def _table(table: Table, alignment: str = "l") -> str:
    """Cells keep to one line where the page has room, and otherwise share what room is left."""
    rows = [[prose(cell[:_LONGEST_TEXT]) for cell in row] for row in table.rows]
    full = table_widths.full_widths(table)
    if sum(full) <= table_widths.PAGE:
        return _long_table("l" + alignment * (len(full) - 1), table.headings, rows, ruled=False)
    least = [width + 1 for width in table_widths.least_widths(table)]  # the headings are bold
    wanted = [max(min(most, table_widths.PAGE) - fewest, 0) for most, fewest in zip(full, least, strict=True)]
    granted = max(table_widths.PAGE - sum(least), 0) / max(sum(wanted), 1)
    widths = [fewest + granted * more for fewest, more in zip(least, wanted, strict=True)]
    return _long_table(_wrapping([width / sum(widths) for width in widths]), table.headings, rows, ruled=True)


def _numbers(table: Table) -> str:
    widths = [
        max(map(printed_length, column)) + _COLUMN_GAP for column in zip(table.headings, *table.rows, strict=True)
    ]
    return "\n\n".join(_table(part, "r") for part in table_widths.split(table, widths, table_widths.PAGE))


def _wrapping(shares: Sequence[float]) -> str:
    return "".join(
        rf">{{\raggedright\arraybackslash}}p{{\dimexpr{share:.3f}\linewidth-2\tabcolsep}}" for share in shares
    )


def _long_table(columns: str, headings: Sequence[str], rows: Sequence[Sequence[str]], ruled: bool) -> str:
    """It may run over pages, and repeats its headings on each."""
    lines = [" & ".join(rf"\textbf{{{prose(heading)}}}" for heading in headings) + r" \\ \hline \endhead"]
    lines += [" & ".join(row) + (r" \\ \hline" if ruled else r" \\") for row in rows]
    return "\n".join([rf"{{\small\begin{{longtable}}[l]{{{columns}}}", *lines, r"\end{longtable}}"])
