import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vrlib as vr

RNG = np.random.default_rng(0)
SCORE = RNG.exponential(size=12)
RATING = SCORE**2 + RNG.normal(size=12)
GROUP = np.array(["é"] * 6 + ["{a}"] * 6)


def all_samples(*strata):
    """Every way of taking `count` rows from each range of rows."""
    choices = [itertools.combinations(rows, count) for rows, count in strata]
    return np.array([np.concatenate(parts) for parts in itertools.product(*choices)])


def estimates(table, samples):
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(table.estimate))(samples, RATING[samples]))


@pytest.mark.parametrize("control", [None, SCORE])
@pytest.mark.parametrize(
    "strata, design",
    [
        (None, [(range(12), 5)]),
        (GROUP, [(range(6), 4), (range(6, 12), 5)]),
        (GROUP, [(range(6), 4), (range(6, 12), 6)]),
    ],
)
def test_exactly_unbiased_over_all_samples(strata, design, control):
    runs = estimates(vr.Population(12, strata=strata, control=control), all_samples(*design))
    assert runs.value.mean() == pytest.approx(RATING.mean(), rel=1e-12)
    if control is None:
        assert np.mean(runs.stderr**2) == pytest.approx(runs.value.var(), rel=1e-12)


def test_the_enumeration_catches_leave_one_out_without_its_finite_population_term():
    def estimate(rows):
        slopes = [
            np.polyfit(SCORE[np.delete(rows, i)], RATING[np.delete(rows, i)], 1)[0]
            for i in range(5)
        ]
        return np.mean(RATING[rows] - slopes * (SCORE[rows] - SCORE.mean()))

    values = [estimate(rows) for rows in all_samples((range(12), 5))]
    assert np.mean(values) != pytest.approx(RATING.mean(), rel=1e-3)


@pytest.mark.parametrize("columns", [{}, {"strata": GROUP}, {"control": SCORE}])
def test_rating_every_row_gives_the_exact_answer(columns, key):
    table = vr.Population(12, **columns)
    rows = table.choose(key, 12)
    est = table.estimate(rows, RATING[rows])
    assert (est.value, est.stderr) == pytest.approx((RATING.mean(), 0))


@given(
    sizes=st.lists(st.integers(1, 30), min_size=3, max_size=3),
    stds=st.lists(st.sampled_from([0.0, 1.0, 50.0]), min_size=3, max_size=3),
    share=st.floats(0, 1),
)
def test_chosen_rows_are_distinct_and_cover_every_stratum(sizes, stds, share):
    labels, least = np.repeat([0, 1, 2], sizes), np.minimum(sizes, 2)
    n = int(least.sum() + share * (sum(sizes) - least.sum()))
    rows = vr.Population(strata=labels).choose(jax.random.key(0), n, stds=stds)
    assert len(set(rows.tolist())) == len(rows) == n
    assert np.all(np.bincount(labels[rows], minlength=3) >= least)


def test_options_may_be_given_by_label(key):
    rows = vr.Population(strata=GROUP).choose(key, 7, counts={"é": 5, "{a}": 2})
    assert np.sum(GROUP[rows] == "é") == 5


def test_a_stratum_of_one_row_is_rated_whole(key):
    table = vr.Population(strata=[0] * 11 + [1], control=SCORE)
    rows = table.choose(key, 6)
    assert 11 in rows and np.isfinite(table.estimate(rows, RATING[rows]).interval()).all()


def test_double_precision_ratings_keep_their_digits(key):
    table = vr.Population(control=1e9 + SCORE)
    rows = table.choose(key, 8)
    est, near_zero = (
        table.estimate(rows, 1e9 + RATING[rows]),
        vr.Population(control=SCORE).estimate(rows, RATING[rows]),
    )
    assert (est.value - 1e9, est.stderr) == pytest.approx(
        (near_zero.value, near_zero.stderr), abs=1e-5
    )
    assert not jax.config.jax_enable_x64


def test_columns_as_people_hold_them():
    pd = pytest.importorskip("pandas")
    rows, passed = [0, 1, 2, 3, 7, 8, 9, 11], RATING > 0.5
    expected = vr.Population(strata=GROUP, control=SCORE).estimate(rows, passed[rows] * 1.0)
    frame = pd.DataFrame(
        {"group": GROUP, "score": SCORE, "passed": passed}, index=np.arange(12)[::-1]
    )
    for group, score, ratings in [
        (frame.group, frame.score, frame.passed.iloc[rows]),
        (frame.group.astype("category"), frame[["score"]], frame.passed.iloc[rows].astype("Int64")),
        (GROUP.tolist(), SCORE.tolist(), passed[rows].tolist()),
    ]:
        assert (
            vr.Population(strata=group, control=score).estimate(rows, ratings).value
            == expected.value
        )
    with pytest.raises(ValueError, match="missing"):
        vr.Population(strata=frame.group.where(frame.passed))


@pytest.mark.parametrize(
    "rows, ratings, message",
    [
        ([0, 1, 2], [1, 2, 3], r"0 rows are rated in stratum \{a\}, and it needs at least 2"),
        ([0, 6, 7], [1, 2, 3], "1 rows are rated in stratum é"),
        ([0, 0, 6, 7], [1, 2, 3, 4], "must not repeat"),
        ([0, 1, 6, 12], [1, 2, 3, 4], "between 0 and 11"),
        ([-1, 0, 1, 6], [1, 2, 3, 4], "between 0 and 11"),
        ([0, 1, 6, 7], RATING, "one entry for each of the 4 rows"),
        ([0, 1, 6, 7], [1, 2, None, 4], "ratings holds NaN or infinity for 1 of 4"),
        ([0, 1, 6, 7], np.ma.masked_equal([1, 2, 9, 4], 9), "ratings holds NaN"),
        ([0, 1, 6, 7], ["yes", "no", "no", "no"], "ratings must hold a number.*yes"),
        (SCORE > 1, RATING, "whole-number positions"),
    ],
)
def test_bad_samples(rows, ratings, message):
    with pytest.raises(ValueError, match=message):
        vr.Population(strata=GROUP).estimate(rows, ratings)


@pytest.mark.parametrize(
    "columns, n, options, message",
    [
        ({}, 4, {}, "needs its size"),
        ({"size": 10, "strata": GROUP}, 4, {}, "numbers of rows disagree"),
        ({"strata": [0, 1, np.nan]}, 3, {}, "strata holds NaN"),
        ({"strata": ["a", np.nan, "a"]}, 3, {}, "missing"),
        ({"control": [0, np.inf, 1]}, 3, {}, "first at row 1"),
        ({"size": 12}, 13, {}, "only 12 rows"),
        ({"strata": GROUP}, 3, {}, "n must be at least 4"),
        ({"strata": GROUP}, 10, {"counts": [8, 2]}, "more rows than the strata have"),
        ({"strata": GROUP}, 10, {"counts": [5, 5], "stds": [1, 1]}, "not both"),
        ({"strata": GROUP}, 10, {"stds": {"é": 1}}, "No value was given"),
    ],
)
def test_bad_designs(columns, n, options, message, key):
    with pytest.raises(ValueError, match=message):
        vr.Population(**columns).choose(key, n, **options)


def test_many_strata_with_a_control_equal_their_separate_estimates(key):
    labels, score = RNG.integers(0, 3, 300), RNG.normal(size=300)
    ratings, table = score + RNG.normal(size=300), vr.Population(strata=labels, control=score)
    rows = table.choose(key, 60, counts=[10, 30, 20])
    total = 0
    for j in range(3):
        members, rated = np.flatnonzero(labels == j), rows[labels[rows] == j]
        alone = vr.Population(control=score[members])
        total += (
            len(members) * alone.estimate(np.searchsorted(members, rated), ratings[rated]).value
        )
    assert table.estimate(rows, ratings[rows]).value == pytest.approx(total / 300, rel=1e-10)
