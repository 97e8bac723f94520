import tracemalloc
from collections import Counter
from itertools import permutations
from math import comb

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics as sklearn

import mvarray

NMI, AMI = mvarray.normalized_mutual_info_score, mvarray.adjusted_mutual_info_score
AGREEMENTS = [NMI, AMI, mvarray.adjusted_rand_score]
AVERAGES = ["min", "geometric", "arithmetic", "max"]
ROUNDING = 16 * np.finfo(float).eps  # a score is one less a ratio of two sums of one sign


def x_log_x(counts):
    return mpmath.fsum(times * x * mpmath.log(x) for x, times in Counter(counts).items())


def expected_x_log_x(a, b, n):
    """Over the whole support, from an exact first probability."""
    a, b = max(a, b), min(a, b)
    lowest, total = max(1, a + b - n), 0
    chance = mpmath.mpf(comb(a, lowest) * comb(n - a, b - lowest)) / comb(n, b)
    for x in range(lowest, b + 1):
        total += chance * x * mpmath.log(x)
        chance = chance * ((a - x) * (b - x)) / ((x + 1) * (n - a - b + x + 1))
    return total


@mpmath.workdps(50)
def by_definition(first, second):
    """The normalised and the adjusted score (2, 4), for each of the averages."""
    n = len(first)
    a, b, cells = (
        np.unique(x, return_counts=True)[1].tolist() for x in (first, second, first * n + second)
    )
    entropies = [x_log_x([n]) - x_log_x(sizes) for sizes in (a, b)]
    offset = sum(entropies) - x_log_x([n])
    shared = offset + x_log_x(cells)
    expected = offset + mpmath.fsum(
        i * j * expected_x_log_x(x, y, n)
        for x, i in Counter(a).items()
        for y, j in Counter(b).items()
    )
    means = min(entropies), mpmath.sqrt(mpmath.fprod(entropies)), sum(entropies) / 2, max(entropies)
    return [[float((shared - base) / (mean - base)) for mean in means] for base in (0, expected)]


def shuffled_in_part(sizes, other_sizes, share):
    rng = np.random.default_rng(0)
    first, second = (np.repeat(np.arange(len(x)), x) for x in (sizes, other_sizes))
    moved = np.flatnonzero(rng.random(len(first)) < share)
    second[moved] = rng.permutation(second[moved])
    return first, second


@pytest.mark.parametrize(
    ("sizes", "other_sizes", "share"),
    [
        ([3, 2, 2], [1, 6], 1),
        (range(1, 13), [26] * 3, 0.5),
        ([1500, 1500], [1400, 1600], 0.1),  # both tails are cut
        ([2900, 60, 40], [2950, 49, 1], 0.5),  # the count cannot be 0
        ([2] * 3 + [1] * 19994, [3] + [1] * 19997, 0),  # chance explains nearly everything
        ([19999, 1], [2] + [1] * 19998, 1),
        ([100] * 500, [50] * 500 + [200] * 125, 0.5),
    ],
)
def test_scores_are_exact_to_rounding(sizes, other_sizes, share):
    first, second = shuffled_in_part(sizes, other_sizes, share)
    expected = by_definition(first, second)
    for pair in ((first, second), (second, first)):
        found = [[score(*pair, average_method=x) for x in AVERAGES] for score in (NMI, AMI)]
        assert_allclose(found, expected, rtol=ROUNDING, atol=ROUNDING)


def test_the_adjusted_score_averages_zero_over_all_orders():
    orders = np.array(sorted(set(permutations([0, 0, 0, 1, 1, 2]))))
    for average in AVERAGES:
        assert abs(AMI([0, 0, 1, 1, 1, 1], orders, average_method=average).mean()) < ROUNDING


@pytest.mark.parametrize("score", [NMI, AMI])
def test_batches_equal_scikit_learns(backend, score):
    first, second = np.random.default_rng(0).integers(-1, 4, (2, 3, 50))
    second[:, :30] = first[0, :30]
    expected = [[getattr(sklearn, score.__name__)(a, b) for b in second] for a in first]
    found = backend.host(score(backend.array(first[:, None]), backend.array(second)))
    assert_allclose(found, expected, rtol=backend.tolerance(1e-10, 1e-6))


@pytest.mark.parametrize("average", AVERAGES)
def test_limiting_cases(average):
    rows = np.arange(12)
    for score in (NMI, AMI):
        for labels in (rows, rows * 0, rows % 5, rows[:1]):
            assert score(labels, 7 - labels, average_method=average) == 1
        for labels in (rows, rows % 5):
            assert score(labels, rows * 0, average_method=average) == 0
    assert AMI(rows, rows % 5, average_method=average) == 0
    assert NMI(rows % 3, rows // 3, average_method=average) == 0


@pytest.mark.parametrize("score", AGREEMENTS)
def test_empty_labelings_agree(backend, score):
    assert score([], []) == score([], [], missing="drop") == 1
    empty = backend.array(np.zeros((2, 0), int))
    assert backend.host(score(empty, empty)).tolist() == [1, 1]


@pytest.mark.parametrize("score", [NMI, AMI])
def test_strings_and_missing_labels(score):
    first, second = pd.Series(["a", None, "a", "b", "b", "c", "c"]), [0, 0, 0, 1, -1, 1, 2]
    expected = getattr(sklearn, score.__name__)([0, 0, 1, 2, 2], [0, 0, 1, 1, 2])
    assert score(first, second, missing="drop") == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"labels_true has a missing value at \[1\]"):
        score(first, second)
    with pytest.raises(ValueError, match="average_method must be one of"):
        score(second, second, average_method="median")


@pytest.mark.parametrize("score", AGREEMENTS)
def test_labelings_of_other_shapes(score):
    with pytest.raises(ValueError, match=r"inconsistent numbers of samples: \[0, 2\]"):
        score([], [0, 1])
    with pytest.raises(ValueError, match=r"labels_pred must be 1D: shape is \(3, 1\)"):
        score([0, 1, 1], [[0], [1], [1]])
    with pytest.warns(UserWarning, match="To compare two columns, flatten them"):
        assert score([[0], [1], [1]], [[0], [0], [1]]).tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match=r"has shape \(0, 2\)"):
        score(np.zeros((0, 2)), [0, 1])


def test_memory_follows_the_rows_and_not_the_table():
    first, second = shuffled_in_part(range(1, 151), [1] * 6275 + list(range(1, 101)), 0.5)
    expected = AMI(first, second)
    with mvarray.config(working_memory=0.25):
        tracemalloc.start()
        found = AMI(first, second)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert found == pytest.approx(expected, abs=ROUNDING)
    assert peak < 2**18 + 10 * first.nbytes
