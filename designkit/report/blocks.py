"""The blocks of which a report is made. Each format sets every one of them, so all formats say the same."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from designkit.core.findings import Check, Listing, Table
from designkit.report.opening.measurements import Measurement
from designkit.report.opening.scope import ScopeLine

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Link(NamedTuple):
    words: str
    anchor: str


class Verdict(NamedTuple):
    """`word` is PASS or FAIL, and `doubts` counts any warnings. The `tone` is "pass", "doubt" or "fail"."""

    word: str
    doubts: str
    sentence: str
    tone: str


class Scope(NamedTuple):
    headings: tuple[str, str]
    lines: list[ScopeLine]

    @property
    def table(self) -> Table:
        """Each phrase gets a capital, unless it begins with a name."""
        rows = [tuple(words[:1].upper() + words[1:] for words in line) for line in self.lines]
        return Table(("", *self.headings), rows)


class Paragraph(NamedTuple):
    """Plain text, in which backticks mark names."""

    words: str
    style: Literal["plain", "note", "warning"] = "plain"


class Equations(NamedTuple):
    """Whole equations in LaTeX. Each format breaks them to fit."""

    lines: Sequence[str]
    label: str = ""


class Folded(NamedTuple):
    """Equations that are too long to check by hand. `number` is that of their step."""

    title: str
    number: str
    lines: Sequence[str]


class Numbers(NamedTuple):
    """A matrix with its rows and columns labelled, in blocks of columns that each fit the page."""

    tables: list[Table]


class Figures(NamedTuple):
    measurements: list[Measurement]


class Claim(NamedTuple):
    """A check or an assumption as a row: what is claimed, how it stands, why, and where to read more."""

    title: str
    status: str
    finding: str
    link: Link | None
    aside: str = ""
    anchor: str = ""


class Claims(NamedTuple):
    headings: tuple[str, str, str]
    rows: list[Claim]


class Evidence(NamedTuple):
    """What a check rests on: named facts, and any matrices in LaTeX. `back` leads to its row among the checks."""

    check: Check
    facts: list[tuple[str, str]]
    equations: list[str]
    anchor: str
    back: Link


class Picture(NamedTuple):
    figure: "Figure"
    number: int
    caption: str


class Chapter(NamedTuple):
    """A heading with what stands under it, which may be further chapters. A screen may show it `closed` at first."""

    title: str
    anchor: str
    blocks: list["Block"]
    number: str = ""
    closed: bool = False


Block = (
    Scope | Paragraph | Equations | Folded | Table | Numbers | Figures | Claims | Evidence | Listing | Picture | Chapter
)


class Document(NamedTuple):
    """The `opening` is the first screen. The `summary` has chapters without numbers, and the `working` the rest."""

    title: str
    subtitle: str
    verdict: Verdict
    opening: list[Block]
    summary: list[Chapter]
    working: list[Chapter]
    footer: str

    @property
    def chapters(self) -> list[Chapter]:
        return [*self.summary, *self.working]


APPENDIX = "Appendix: long formulas and code"
SIGN_OFF = ("Reviewed by", "Date", "Signature")
