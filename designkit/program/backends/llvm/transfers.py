"""Moves words between the rows of a group of copies and their lanes. All compiled functions share this code.

    void in64(lanes, first_row, stride, last_row, words)

Lanes past the last row repeat that one.
"""

from collections.abc import Iterator

NAMES = ("in32", "out32", "in64", "out64")


def source(lanes: int) -> str:
    return "\n".join(line for name in NAMES for line in _transfer(name, lanes))


def _transfer(name: str, lanes: int) -> Iterator[str]:
    word = f"i{name[-2:]}"
    vector = f"<{lanes} x {word}>"
    yield f"define void @{name}(ptr %lanes, ptr %first, i64 %stride, i64 %last, i64 %count) nounwind {{\nentry:"
    for lane in range(lanes):
        yield f"%beyond{lane} = icmp ugt i64 {lane}, %last"
        yield f"%copy{lane} = select i1 %beyond{lane}, i64 %last, i64 {lane}"
        yield f"%bytes{lane} = mul i64 %copy{lane}, %stride"
        yield f"%row{lane} = getelementptr i8, ptr %first, i64 %bytes{lane}"
    yield "br label %again\nagain:\n%k = phi i64 [0, %entry], [%next, %again]"
    yield f"%together = getelementptr {vector}, ptr %lanes, i64 %k"
    gathered = "poison"
    for lane in range(lanes):
        yield f"%apart{lane} = getelementptr {word}, ptr %row{lane}, i64 %k"
        if name.startswith("in"):
            yield f"%word{lane} = load {word}, ptr %apart{lane}, align 4"
            yield f"%all{lane} = insertelement {vector} {gathered}, {word} %word{lane}, i32 {lane}"
            gathered = f"%all{lane}"
        else:
            yield f"%place{lane} = getelementptr {word}, ptr %together, i64 {lane}"
            yield f"%word{lane} = load {word}, ptr %place{lane}, align 4"
            yield f"store {word} %word{lane}, ptr %apart{lane}, align 4"
    if name.startswith("in"):
        yield f"store {vector} {gathered}, ptr %together, align 4"
    yield "%next = add i64 %k, 1\n%more = icmp ult i64 %next, %count"
    yield "br i1 %more, label %again, label %done\ndone:\nret void\n}"
