"""Searches that once took minutes. Their work is counted, and never timed."""

import itertools
import random

import pytest
import sympy as sp

import designkit as dk
from designkit.core.errors import NotDerived
from designkit.math.proofs.boxes import Cell
from designkit.math.symbolic.subsets import smallest_subsets
from tests.examples import case

NAMES = tuple("abcdefghijklmnopqrstuvwxyzABCD")


def test_every_sensor_is_needed():
    (only,) = dk.run(case("models/every_sensor_needed")).sensors.observable
    assert only.sensors == tuple(f"s{k}" for k in range(1, 15))


@pytest.mark.parametrize("seed", range(20))
def test_the_smallest_subsets_are_those_of_a_full_search(seed):
    generator, members = random.Random(seed), NAMES[:7]
    needs = [(set(generator.sample(members, 4)), generator.randint(1, 2)) for _ in range(4)]
    unknown = set(generator.sample(members, 3))

    def serves(subset):
        return None if set(subset) == unknown else all(len(need & set(subset)) >= least for need, least in needs)

    by_size = ([names for names in itertools.combinations(members, size) if serves(names)] for size in range(8))
    assert smallest_subsets(members, serves, 5000) == next(filter(None, by_size))


def test_too_many_answers_stop_the_search_early():
    tried = []

    def has_one_of_every_pair(subset):
        tried.append(subset)
        return all({*pair} & {*subset} for pair in zip(NAMES[::2], NAMES[1::2], strict=True))

    with pytest.raises(NotDerived, match="more than 500 sets of 15"):
        smallest_subsets(NAMES, has_one_of_every_pair, 500)
    assert len(tried) < 500


@pytest.mark.parametrize("axes", [5, 6, 9])
def test_the_sampled_corners_show_all_four_ends_of_any_two_axes(axes):
    corners = list(Cell((sp.S.Zero,) * axes, (sp.S.One,) * axes).corners(5))
    assert len(corners) == 32
    assert all(len({(c[i], c[j]) for c in corners}) == 4 for i, j in itertools.combinations(range(axes), 2))


def test_five_scheduled_parameters_are_proved_in_few_cells():
    check = dk.run(case("models/five_scheduled")).checks["stable_as_scheduled"]
    assert check.status == "proved"
    assert check.evidence["cells"] < 100
