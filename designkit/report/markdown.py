"""The report as Markdown that GitHub renders."""

from collections.abc import Callable, Iterator

from matplotlib.figure import Figure

from designkit.core.findings import Section
from designkit.core.formatting.markdown import escape, joined, math, prose, table
from designkit.report import overview
from designkit.report.contents import sections
from designkit.report.opening.measurements import HEADING, measurements
from designkit.report.opening.signal_tables import in_blocks, shown_gains
from designkit.report.opening.terms import Terms
from designkit.result import Result


def render(result: Result, link: Callable[[Figure], str]) -> str:
    """`link` saves a figure, and gives its path."""
    blocks = [
        f"# {escape(overview.title(result))}",
        escape(overview.subtitle(result)),
        *result.verdict_markdown(),
    ]
    terms = Terms()
    blocks.append(_note(terms.new_in(*result.warnings)))
    if measured := measurements(result):
        blocks += [f"## {HEADING}", table(*measured.table)]
        blocks += [table(*block) for block in in_blocks(measured.noise)] if measured.noise else []
        blocks += [prose(measured.noise_meaning), prose(measured.remark)]
    for gain in shown_gains(result):
        blocks += [f"## {gain.heading}", *(math(line, fenced=True) for line in gain.equations)]
        blocks += [*(table(*block) for block in gain.tables), prose(gain.legend)]
    headings, rows = result.checks.table
    blocks += ["## Checks", table(headings, [(*row[:-1], f"{row[-1]} {terms.new_in(*row)}".strip()) for row in rows])]
    for number, section in enumerate(sections(result), start=1):
        blocks += _section(section, str(number), link, terms)
    return joined([*blocks, "---", escape(overview.footer())]) + "\n"


def _note(words: str) -> str:
    return f"*{escape(words)}*" if words else ""


def _section(section: Section, number: str, link: Callable[[Figure], str], terms: Terms) -> Iterator[str]:
    yield f"##{'#' * number.count('.')} {number} {escape(section.title)}"
    for index, step in enumerate(section.steps, start=1):
        yield step.as_markdown(f"### {number}.{index}", fenced=True)
        yield _note(terms.new_in(step.title, step.text))
    yield from (*map(prose, section.paragraphs), _note(terms.new_in(*section.paragraphs)))
    yield from (table(*each) for each in section.tables)
    if section.listing:
        yield "<details><summary>The matrices at full precision</summary>"
        yield from (f"```matlab\n{section.listing}\n```", "</details>")
    for figure, caption in section.figures:
        yield from (f"![Figure of section {number}]({link(figure)})", f"*{escape(caption)}*")
    for index, part in enumerate(section.parts, start=1):
        yield from _section(part, f"{number}.{index}", link, terms)
