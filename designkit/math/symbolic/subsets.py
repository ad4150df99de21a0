"""The smallest subsets that have a property which adding a member never loses.

A subset that lacks it is grown as far as it still does. Every subset that has the property must then hold one of the
members that were left out, and only subsets that meet all such needs are tried.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

from designkit.core.errors import NotDerived

Subset = tuple[str, ...]


def smallest_subsets(members: Subset, serves: Callable[[Subset], bool | None], most: int) -> list[Subset]:
    """All of the least size, in the members' order. `serves` gives None where it cannot tell.

    Raises NotDerived where over `most` subsets of one size would have to be tried.
    """

    @functools.cache
    def verdict(chosen: frozenset[str]) -> bool | None:
        return serves(tuple(name for name in members if name in chosen))

    needs: list[frozenset[str]] = []
    for size in range(len(members) + 1 if verdict(frozenset(members)) else 0):
        tried: set[frozenset[str]] = set()
        while True:
            options = [frozenset(names) for names in itertools.islice(_meeting(needs, size, members), most + 1)]
            if len(tried) > most or (len(options) > most and verdict(options[0]) is not False):
                raise NotDerived(f"more than {most} sets of {size} would have to be tried")
            if (lacking := next((option for option in options if verdict(option) is False), None)) is None:
                break
            tried.add(lacking)
            needs.append(_left_out(lacking, members, verdict))
        if places := sorted(sorted(map(members.index, option)) for option in options if verdict(option)):
            return [tuple(members[place] for place in subset) for subset in places]
    return []


def _left_out(
    lacking: frozenset[str], members: Subset, verdict: Callable[[frozenset[str]], bool | None]
) -> frozenset[str]:
    for name in members:
        if verdict(lacking | {name}) is False:
            lacking |= {name}
    return frozenset(members) - lacking


def _meeting(needs: Sequence[frozenset[str]], size: int, free: Subset) -> Iterator[Subset]:
    """Each subset of `free` of this size that holds a member of every need, once."""
    if not needs:
        yield from itertools.combinations(free, size)
    elif _count_disjoint(needs) <= size:
        narrowest = min(needs, key=len)
        for chosen in [name for name in free if name in narrowest]:
            free = tuple(name for name in free if name != chosen)
            unmet = [need for need in needs if chosen not in need]
            yield from ((chosen, *rest) for rest in _meeting(unmet, size - 1, free))


def _count_disjoint(needs: Sequence[frozenset[str]]) -> int:
    """A lower bound on the members that it takes to meet them all."""
    count, taken = 0, frozenset[str]()
    for need in sorted(needs, key=len):
        if taken.isdisjoint(need):
            count += 1
            taken |= need
    return count
