"""Blocks of a log that are read at once give just what reading each cell with care gives."""

import random

import pytest

import designkit as dk
from designkit.io.logs import Pace, Signals, text
from designkit.io.logs.log import Log
from designkit.io.logs.settings import Column

CLOCKS = {
    "t": lambda k: f"{k / 100}",
    "time": lambda k: f"{1700000000 + k // 100}.{k % 100:02}0000001",
    "time_ms": lambda k: f"{10 * k + 0.3}",
    "timestamp [ns]": lambda k: f"{1700000000000000001 + 10**7 * k}",
    "date": lambda k: f"2024-02-29T23:59:{k / 100:05.2f}Z",
    "clock": lambda k: f"23:59:59.{80 + k}" if k < 20 else f"0:00:00.{k - 20:02}",
    "note": lambda k: "fine",
}
ODD_CELLS = [
    *["", " ", "NaN", "-nan", "+nan", "n/a", "NULL", "inf", "1e999", "1e-999", "-0", "+.5", "5.", ".", "-", "1e", "e5"],
    *["1_0", "1 0", " 7 ", "0x10", "٣", "5e−1", "1,250", "1.250", " -12.500 ", "0,5", "1.2.3", "1,2.3", "\0", "\x1f2"],
    *['"3"', '"3,5"', '"4', '"1\n"', '"1\n2"', "1|2", "high", "25:00:00", "1" * 70],
]


def random_log(generator):
    delimiter, title = generator.choice(",,;;\t\t "), generator.choice(list(CLOCKS))
    sign = generator.choice(".,") if delimiter in ";\t" else "."
    digits, end = generator.choice([0, 2, 3, 17]), generator.choice(["\n", "\r\n", "\r", delimiter + "\n"])
    values = ([f"{generator.gauss(0, 30):.{digits}f}" for _ in "abc"] for _ in range(40))
    rows = [[cell.replace(".", sign) for cell in (CLOCKS[title](k), *row)] for k, row in enumerate(values)]
    for _ in range(generator.randrange(4)):
        generator.choice(rows[4:])[generator.randrange(4)] = generator.choice(ODD_CELLS)
    if generator.random() < 0.3:
        k = generator.randrange(4, 40)
        rows[k] = generator.choice([[], [""] * 4, [" "], rows[k][:2], rows[k][:3], [*rows[k], "1"], [*rows[k], " "]])
    content = end.join(map(delimiter.join, [[f'"{title}"', "b", "a", "c"], *rows])) + end
    return content[: len(content) - generator.choice([0, 0, generator.randrange(30)])]


def everything(path):
    """As text, so that NaN equals itself and the sign of zero counts."""
    found = []
    try:
        columns = {"a": Column("a"), "b": Column("b")}
        log = Log(path, columns, Signals(["a", "b"], [], {}))
        log.select(columns, Pace(0.01, 5), None, None)
        for block in log:
            fields = (block.lines, block.times, block.elapsed, block.values)
            found += zip(*(field.tolist() for field in fields if field is not None), strict=True)
        return repr((found, log.warnings))
    except dk.InputError as error:
        return repr((found, str(error)))


@pytest.mark.parametrize("seed", range(2))
def test_plain_blocks_against_careful_rows(tmp_path, monkeypatch, seed):
    generator, path, plain, taken = random.Random(seed), tmp_path / "log.csv", Log._plain_rows, []
    regular = text.TextTable._regular_block

    def counted(log, table):
        taken.append(rows := plain(log, table))
        return rows

    monkeypatch.setattr(text, "FIRST_ROWS", 3)
    monkeypatch.setattr(text, "MOST_LINES_ABOVE", 1)  # the search for the header would take most of the time
    for _ in range(150):
        path.write_bytes(random_log(generator).encode())
        monkeypatch.setattr(text, "_CHARACTERS_IN_A_BLOCK", generator.randrange(1, 400))
        monkeypatch.setattr(Log, "_plain_rows", counted)
        monkeypatch.setattr(text.TextTable, "_regular_block", regular)
        quickly = everything(path)
        monkeypatch.setattr(text, "_CHARACTERS_IN_A_BLOCK", 10**6)
        monkeypatch.setattr(Log, "_plain_rows", lambda *_: None)
        monkeypatch.setattr(text.TextTable, "_regular_block", lambda *_: None)
        assert quickly == everything(path), path.read_bytes()
    assert 0.5 < sum(map(bool, taken)) / len(taken) < 0.95
