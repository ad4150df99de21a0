"""A result as a document: the first screen, the summary and the working, numbered and linked."""

import itertools
from collections.abc import Iterable, Iterator

from designkit.core.findings import Check, Section, Step
from designkit.report import contents, evidence, listings, overview
from designkit.report.blocks import (
    Block,
    Chapter,
    Claim,
    Claims,
    Document,
    Equations,
    Evidence,
    Figures,
    Folded,
    Link,
    Numbers,
    Paragraph,
    Picture,
    Scope,
    Verdict,
)
from designkit.report.opening import assumptions, measurements, scope
from designkit.report.opening.signal_tables import shown_gain
from designkit.report.opening.terms import Terms
from designkit.report.table_widths import for_a_page, in_blocks
from designkit.result import Result

_CHECK_HEADINGS = ("Check", "Status", "Finding")
_MOST_PARTS_OPEN = 3


def document(result: Result) -> Document:
    working = _Working(result)
    terms = Terms()
    opening = _explained(_opening(result, working), terms)
    summary = [*_gains(result), *_measured(result), _checks(result, working), _assumptions(result, working)]
    verdict = Verdict(
        result.verdict.upper(),
        result.standing[len(result.verdict) :],
        overview.conclusion(result),
        overview.tone(result),
    )
    return Document(
        overview.title(result),
        overview.subtitle(result),
        verdict,
        opening,
        [_with_terms(chapter, terms) for chapter in summary],
        [_with_terms(chapter, terms) for chapter in working.chapters],
        overview.footer(result),
    )


class _Working:
    """The numbered chapters, with each check's evidence beside the working that it belongs to."""

    def __init__(self, result: Result) -> None:
        self.evidence_for: dict[str, Link] = {}
        self.section_named: dict[str, Link] = {}
        self._checks = result.checks
        self._figure_numbers = itertools.count(1)
        sections = contents.sections(result)
        claimed = {id for section in sections for id in section.checks}
        if others := tuple(id for id in result.checks if id not in claimed):
            sections.append(Section("Evidence for the other checks", checks=others))
        self.chapters = [self._chapter(section, str(number)) for number, section in enumerate(sections, start=1)]

    def _chapter(self, section: Section, number: str, closed: bool = False) -> Chapter:
        anchor = _anchor(number)
        self.section_named.setdefault(section.title, Link(f"See §{number}", anchor))
        numbers = (f"{number}.{index}" for index in itertools.count(1))
        blocks: list[Block] = [*map(Paragraph, section.paragraphs)]
        blocks += [self._step(step, next(numbers), section) for step in section.steps]
        blocks += [part for table in section.tables for part in for_a_page(table)]
        blocks += section.listings
        blocks += [Picture(figure, next(self._figure_numbers), caption) for figure, caption in section.figures]
        blocks += self._evidence(section.checks, number)
        for index, part in enumerate(section.parts):
            blocks.append(self._chapter(part, next(numbers), closed=index >= _MOST_PARTS_OPEN))
        return Chapter(section.title, anchor, blocks, number, closed)

    def _step(self, step: Step, number: str, section: Section) -> Chapter:
        blocks: list[Block] = [Paragraph(step.text)] if step.text else []
        blocks += [Equations(step.symbols)] if step.symbols else []
        blocks += [Equations(step.numbers, "In numbers" if step.symbols else "")] if step.numbers else []
        blocks += for_a_page(step.table) if step.table else []
        blocks += [Folded(Step.FOLD_TITLE, number, step.folded)] if step.folded else []
        blocks += self._evidence((id for id in section.checks if evidence.follows_from(id, step)), number)
        return Chapter(step.title, _anchor(number), blocks, number)

    def _evidence(self, ids: Iterable[str], number: str) -> Iterator[Evidence]:
        """For those of the checks that were made, and that have no place yet."""
        for id in ids:
            if id in self._checks and id not in self.evidence_for:
                check = self._checks[id]
                anchor = f"evidence-{_slug(id)}"
                self.evidence_for[id] = Link(f"Evidence in §{number}", anchor)
                back = Link("Back to the checks", f"check-{_slug(id)}")
                yield Evidence(check, evidence.facts(check), evidence.matrices(check), anchor, back)

    def claim(self, check: Check) -> Claim:
        aside = f"`{check.id}`" + ("" if check.required else ", not required")
        return Claim(check.title, check.status, check.statement, self.evidence_for[check.id], aside)


def _anchor(number: str) -> str:
    return f"section-{number.replace('.', '-')}"


def _slug(words: str) -> str:
    return "".join(letter if letter.isascii() and letter.isalnum() else "-" for letter in words.lower())


def _opening(result: Result, working: _Working) -> list[Block]:
    """Whatever made the design fail comes first."""
    blocks: list[Block] = []
    unproved = [working.claim(check) for check in overview.unproved(result)]
    blocks += [Claims(("Not proved", *_CHECK_HEADINGS[1:]), unproved)] if unproved else []
    blocks += [Paragraph(warning, "warning") for warning in result.warnings]
    return [*blocks, Scope(scope.headings(result), scope.scope(result))]


def _gains(result: Result) -> Iterator[Chapter]:
    for design in result.designs:
        for gain in design.shown_gains():
            shown = shown_gain(gain, result)
            blocks: list[Block] = [Equations(shown.equations)] if shown.equations else []
            blocks += [Numbers(shown.tables)] if shown.tables else []
            blocks += [Paragraph(shown.legend, "note"), *listings.of_gain(gain)]
            yield Chapter(shown.heading, f"gain-{_slug(gain.letter)}", blocks)


def _measured(result: Result) -> Iterator[Chapter]:
    if measured := measurements.measurements(result):
        blocks: list[Block] = [Figures(measured.figures)]
        if measured.noise:
            blocks += [Paragraph(f"Sensor noise in the estimates. {measured.noise_meaning}")]
            blocks += [Numbers(in_blocks(measured.noise))]
        blocks += [Paragraph(measured.remark, "note")] if measured.remark else []
        yield Chapter(measurements.HEADING, "measured", blocks)


def _checks(result: Result, working: _Working) -> Chapter:
    rows = [working.claim(check)._replace(anchor=f"check-{_slug(check.id)}") for check in result.checks.values()]
    return Chapter("Checks", "checks", [Claims(_CHECK_HEADINGS, rows)])


def _assumptions(result: Result, working: _Working) -> Chapter:
    places = working.section_named | working.evidence_for
    rows = [
        Claim(assumption.claim, assumption.basis, assumption.detail, places.get(assumption.see))
        for assumption in assumptions.assumptions(result)
    ]
    blocks: list[Block] = [Paragraph(assumptions.KEY, "note"), Claims(("Assumption", "Basis", "Detail"), rows)]
    return Chapter("Assumptions", "assumptions", blocks)


def _with_terms(chapter: Chapter, terms: Terms) -> Chapter:
    return chapter._replace(blocks=_explained(chapter.blocks, terms))


def _explained(blocks: list[Block], terms: Terms) -> list[Block]:
    """With a note on each term, after the block in which it first appears."""
    explained: list[Block] = []
    for block in blocks:
        explained.append(_with_terms(block, terms) if isinstance(block, Chapter) else block)
        if isinstance(block, Paragraph) and (meanings := terms.new_in(block.words)):
            explained.append(Paragraph(meanings, "note"))
        if isinstance(block, Claims) and (meanings := terms.new_in(*(row.finding for row in block.rows))):
            explained.append(Paragraph(meanings, "note"))
    return explained
