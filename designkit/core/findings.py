"""What a study finds: checks, and the steps of a derivation."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from designkit.core.check_titles import check_title
from designkit.core.formatting import markdown
from designkit.core.formatting.notation import is_checkable, latex
from designkit.core.formatting.text import named

Status = Literal["proved", "refuted", "undecided"]


def status_of(holds: bool | None) -> Status:
    return "undecided" if holds is None else "proved" if holds else "refuted"


@dataclass(frozen=True)
class Check:
    """A claim, and what became of it.

    Attributes
    ----------
    id : str
        Which claim, such as ``"detectable"``.
    status : {"proved", "refuted", "undecided"}
    required : bool
        Whether the design fails unless this is proved.
    statement : str
        The finding, in words.
    evidence : dict
        The witness or the figures behind it, ready for JSON.
    """

    id: str
    status: Status
    required: bool
    statement: str
    evidence: dict[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """The claim in a few words."""
        return check_title(self.id)

    def __str__(self) -> str:
        return f"{self.id}: {self.status}. {self.statement}"

    def _repr_markdown_(self) -> str:
        return Checks([self])._repr_markdown_()


def needs_values(id: str, missing: Iterable[str]) -> Check:
    names = list(missing)
    return Check(id, "undecided", False, f"This needs a value for {named(names)}.", {"missing": names})


class Checks(Mapping[str, Check]):
    """Checks by id, in the order in which they were made."""

    def __init__(self, checks: Iterable[Check]) -> None:
        self._by_id = {check.id: check for check in checks}

    @property
    def passed(self) -> bool:
        """Whether every required check is proved."""
        return all(check.status == "proved" for check in self.values() if check.required)

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, id: str) -> Check:
        return self._by_id[id]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_id)

    def __len__(self) -> int:
        return len(self._by_id)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.values()))

    def _repr_markdown_(self) -> str:
        return markdown.table(*self.table)

    @property
    def table(self) -> "Table":
        rows = [
            (c.title, f"`{c.id}`", c.status + (" (not required)" if not c.required else ""), c.statement)
            for c in self.values()
        ]
        return Table(("Check", "Id", "Status", "Finding"), rows)


class Table(NamedTuple):
    """Cells are plain text, in which backticks mark names."""

    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


@dataclass(frozen=True)
class Step:
    """One step of a derivation.

    Attributes
    ----------
    title, text : str
        Its heading, and what it does in words.
    symbols, numbers : tuple of str
        Its equations in LaTeX: in symbols, and with the numbers put in.
    folded : tuple of str
        Equations in symbols that are too long to check by hand. A report folds them away, after the numbers.
    """

    FOLD_TITLE: ClassVar[str] = "The formulas in full"

    title: str
    text: str
    symbols: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    table: Table | None = None
    folded: tuple[str, ...] = ()

    def _repr_markdown_(self) -> str:
        return self.as_markdown("####")

    def as_markdown(self, heading: str) -> str:
        symbols, numbers = (markdown.equations(lines) for lines in (self.symbols, self.numbers))
        opening = [f"{heading} {markdown.escape(self.title)}", markdown.prose(self.text)]
        table = markdown.table(*self.table) if self.table else ""
        label = "In numbers:" if symbols and numbers else ""
        fold = markdown.details(self.FOLD_TITLE, markdown.equations(self.folded))
        return markdown.joined([*opening, *symbols, label, *numbers, table, fold])


class Steps(tuple[Step, ...]):
    """A derivation, which Jupyter typesets."""

    def _repr_markdown_(self) -> str:
        return markdown.joined(each.as_markdown(f"#### {number}.") for number, each in enumerate(self, start=1))


def equation(*sides: Any) -> str:
    """The sides joined by equals signs, without repeats."""
    return " = ".join(dict.fromkeys(latex(side) for side in sides))


def step(
    title: str, text: str, symbols: Iterable[str] = (), numbers: Iterable[str] = (), rules: Iterable[str] = ()
) -> Step:
    """A step, without its numbers where they say nothing new.

    Where the `symbols` are too long to check by hand and the numbers can stand in for them, they are folded away. The
    `rules` are equations in matrix letters, which come first and are never folded.
    """
    symbols, numbers = tuple(symbols), tuple(numbers)
    if set(numbers) <= set(symbols):
        return Step(title, text, (*rules, *symbols))
    if is_checkable(symbols):
        return Step(title, text, (*rules, *symbols), numbers)
    return Step(title, text, tuple(rules), numbers, folded=symbols)


def step_or_fold(title: str, text: str, conditions: Iterable[str]) -> Step:
    """A step of conditions that no later step needs, so they are folded away if they are too long to check by hand."""
    lines = tuple(conditions)
    return Step(title, text, lines) if is_checkable(lines) else Step(title, text, folded=lines)


class Listing(NamedTuple):
    """Code to copy, in each of its languages. The `title` completes "Copy ...", such as "the compensator"."""

    title: str
    code: dict[str, str]


@dataclass(frozen=True)
class Section:
    """A part of a report, whatever its format. `checks` are the ids of those whose evidence belongs in it."""

    title: str
    steps: list[Step] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: list[tuple[Any, str]] = field(default_factory=list)  # each Matplotlib figure with its caption
    listings: list[Listing] = field(default_factory=list)
    paragraphs: list[str] = field(default_factory=list)
    parts: list["Section"] = field(default_factory=list)
    checks: tuple[str, ...] = ()
