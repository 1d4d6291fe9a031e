import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ensemble.engine.moments import has_enough_groups
from ensemble.study.record.groups import Groups


@given(st.sampled_from([0, 1, 17, 384, 400, 700]), st.integers(0, 900), st.integers(1, 500))
def test_labels_members_and_parts_agree(older, start, count):
    groups, span = Groups(older), range(start, start + count)
    parts = list(groups.split(span))
    assert sorted(r for part in parts for r in part) == list(span)
    labels = [set(groups.labels(np.array(part)).tolist()) for part in parts]
    assert all(len(label) == 1 for label in labels) and len(set.union(*labels)) == len(parts)
    for part in parts:
        assert set(part) <= set(groups.members(part[0])) and len(groups.members(part[0])) <= 64


def test_any_number_of_realizations_from_two_gives_an_error():
    for count in range(2, 1100):
        sizes = np.bincount(Groups().labels(np.arange(count)))
        assert has_enough_groups(sizes.max(), count) and len(sizes) >= min(count, 6)
