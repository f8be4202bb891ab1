import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myofuse.core.errors import MyofuseError
from myofuse.evaluation.separability import separability_index


def test_each_class_measures_its_nearest_neighbour_in_its_own_deviations():
    means, deviations = np.array([[0, 0], [6, 0], [0, 8]]), np.array([[1, 4], [3, 1], [1, 2]])
    labels = np.repeat([0, 1, 2], 20_000)
    vectors = np.random.default_rng(0).normal(means[labels], deviations[labels])
    assert separability_index(vectors, labels) == pytest.approx(np.mean([8 / 4, 6 / 3, 8 / 2]) / 2, rel=0.02)


@given(st.floats(1e-6, 1e6), st.integers(2, 10))
def test_units_do_not_matter_even_with_fewer_windows_than_features(scale, windows):
    vectors, labels = np.random.default_rng(windows).normal(size=(2 * windows, 2, 15)), ["a", "b"] * windows
    assert separability_index(scale * (vectors + 3), labels) == pytest.approx(separability_index(vectors, labels))


@pytest.mark.parametrize(("labels", "message"), [("aaaa", "two or more"), ("aabb", "'b' never vary")])
def test_undefined_cases_are_explained(labels, message):
    with pytest.raises(MyofuseError, match=message):
        separability_index([[0], [1], [2], [2]], list(labels))
