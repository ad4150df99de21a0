"""The report as Markdown that GitHub renders."""

from collections.abc import Callable, Iterator, Sequence
from typing import assert_never

from matplotlib.figure import Figure

from designkit.core.findings import Listing, Table
from designkit.core.formatting import markdown
from designkit.core.formatting.markdown import escape, joined, prose, table
from designkit.report import blocks, line_breaks
from designkit.report.blocks import SIGN_OFF, Block, Document, Link
from designkit.report.opening.measurements import as_table

SaveFigure = Callable[[Figure], str]


def render(document: Document, save: SaveFigure) -> str:
    """`save` keeps a figure, and gives its path."""
    verdict = document.verdict
    contents = [Link(f"{chapter.number} {chapter.title}".strip(), chapter.anchor) for chapter in document.chapters]
    parts = [
        f"# {escape(document.title)}",
        prose(document.subtitle),
        f"**{verdict.word}{verdict.doubts}.** {prose(verdict.sentence)}",
        *_blocks(document.opening, save, 2),
        f"**Contents:** {' · '.join(map(_link, contents))}",
        *_blocks(document.chapters, save, 2),
        "---",
        table(SIGN_OFF, [("",) * len(SIGN_OFF)]),
        prose(document.footer),
    ]
    return joined(parts) + "\n"


def _blocks(content: Sequence[Block], save: SaveFigure, level: int) -> Iterator[str]:
    for block in content:
        match block:
            case blocks.Chapter():
                heading = escape(f"{block.number} {block.title}".strip())
                yield from (_target(block.anchor), f"{'#' * level} {heading}")
                yield from _blocks(block.blocks, save, level + 1)
            case blocks.Paragraph():
                yield _paragraph(block)
            case blocks.Scope():
                yield table(*block.table)
            case blocks.Equations():
                yield f"{block.label}:" if block.label else ""
                yield from _equations(block.lines)
            case blocks.Folded():
                yield markdown.details(block.title, _equations(block.lines))
            case Table():
                yield table(*block)
            case blocks.Numbers():
                yield from (table(*part) for part in block.tables)
            case blocks.Figures():
                yield table(*as_table(block.measurements))
            case blocks.Claims():
                yield _claims(block)
            case blocks.Evidence():
                yield from _evidence(block)
            case Listing():
                yield from (_listing(block.title, *version) for version in block.code.items())
            case blocks.Picture():
                yield f"![Figure {block.number}]({save(block.figure)})"
                yield f"**Figure {block.number}.** {prose(block.caption)}"
            case _:
                assert_never(block)


def _target(anchor: str) -> str:
    return f'<a id="{anchor}"></a>' if anchor else ""


def _link(link: Link | None) -> str:
    return f"[{escape(link.words)}](#{link.anchor})" if link else ""


def _paragraph(paragraph: blocks.Paragraph) -> str:
    words = prose(paragraph.words)
    styled = {"plain": words, "note": f"*{words}*", "warning": f"> **Warning.** {words}"}
    return styled[paragraph.style] if words else ""


def _equations(lines: Sequence[str]) -> list[str]:
    written = []
    for equation in line_breaks.on_paper(lines):
        first, *rest = line_breaks.rows(equation, line_breaks.PAGE)
        continued = "".join(rf" \\ &\quad {row}" for row in rest)
        written.append(rf"\begin{{aligned}}&{first}{continued}\end{{aligned}}" if rest else first)
    return [markdown.math(equation, fenced=True) for equation in written]


def _claims(claims: blocks.Claims) -> str:
    rows = [claims.headings, ("---",) * len(claims.headings)]
    for claim in claims.rows:
        title = _target(claim.anchor) + prose(claim.title) + (f" ({prose(claim.aside)})" if claim.aside else "")
        rows.append((title, claim.status, f"{prose(claim.finding)} {_link(claim.link)}".strip()))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _evidence(evidence: blocks.Evidence) -> Iterator[str]:
    check = evidence.check
    yield _target(evidence.anchor)
    lines = [f"**{prose(check.title)}: {check.status}.** {prose(check.statement)} {_link(evidence.back)}", ""]
    lines += [f"- {prose(label)}: {prose(fact)}" for label, fact in evidence.facts]
    yield "\n".join(f"> {line}".rstrip() for line in lines)
    yield from _equations(evidence.equations)


def _listing(title: str, language: str, code: str) -> str:
    fence = "matlab" if language == "MATLAB" else "python"
    return markdown.details(f"{language}: {title}", [f"```{fence}\n{code}\n```"])
