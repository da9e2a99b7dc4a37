from functools import partial

import jax
import numpy as np
import pytest
from reference import SPANS, inar
from scipy import stats
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from gpuinar import OptionError, operators
from gpuinar.segments.genetic.operators import breed, keep_changes, random_with_changes, yule_walker

N, DRAWS = 300, 4000
RULES, RATES = operators.rules(N), operators.rates(N)
FATHER = operators.encode([60, 150], [1, 3, 7], RULES)
MOTHER = operators.encode([100, 155, 240], [2, 1, 4, 5], RULES)
KEYS = jax.random.split(jax.random.key(0), DRAWS)


def many(operator, *arguments):
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda key: operator(key, *arguments)))(KEYS))


def assert_admissible(chromosomes, rules):
    starts, orders, valid = map(np.asarray, chromosomes)
    lengths = np.diff(starts, append=int(rules.n), axis=-1)
    assert valid[..., 0].all() and not starts[..., 0].any() and (np.diff(1 * valid, axis=-1) <= 0).all()
    assert (starts[~valid] == rules.n).all()
    assert (lengths >= np.asarray(rules.spans)[orders])[valid].all()
    assert int(rules.min_order) <= orders[valid].min() and orders[valid].max() <= int(rules.max_order)


def assert_share(events, probability):
    assert stats.binomtest(int(np.sum(events)), np.size(events), probability).pvalue > 1e-4


def has(children, start):
    return (children.starts == start).any(axis=1)


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (300, {}),
        (300, {"min_order": 0, "max_order": 2}),
        (300, {"min_order": 3, "min_span": 40}),
        (23, {}),
        (10, {}),
    ],
)
def test_every_operator_returns_admissible_chromosomes(n, options):
    rules, rates = operators.rules(n, **options), operators.rates(n)

    def offspring(key, rules, rates):
        keys = jax.random.split(key, 9)
        father, mother = (operators.random_chromosome(k, rates, rules, 30)[0] for k in keys[:2])
        mutant = operators.mutate(keys[2], father, rates, rules)[0]
        changes = (rules.n // rules.spans[rules.min_order] - 1) // 2
        fixed = random_with_changes(keys[3], changes, rules, 30)
        return changes, (
            father,
            mutant,
            operators.mutate_starts(keys[2], mutant, rates, rules),
            operators.uniform_crossover(keys[4], mutant, mother, rules)[0],
            operators.one_point_crossover(keys[5], mutant, mother, rules)[0],
            operators.anneal_locations(keys[6], mutant, 10, rules),
            operators.anneal_orders(mutant, jax.random.uniform(keys[7], (30, 21)), 0.05, rules),
            fixed,
            keep_changes(keys[8], mutant, fixed, changes, rules),
        )

    changes, children = _compiled(offspring)(KEYS[:500], rules, rates)
    for child in children:
        assert_admissible(child, rules)
    for child in children[-2:]:
        assert (child.valid.sum(axis=1) == changes + 1).all()


def _compiled(function, cache={}):  # noqa: B006
    return cache.setdefault(function.__name__, jax.jit(jax.vmap(function, (0, None, None))))


def gene_by_gene(rng, first_order, gene_at):
    """The paper's procedure on a chromosome of n genes: the number of segments and the second start."""
    starts, time = [0], SPANS[first_order]
    while time < N:
        gene = gene_at(time)
        if gene >= 0 and time + SPANS[gene] <= N:
            starts.append(time)
            time += SPANS[gene]
        else:
            time += 1
    return len(starts), [*starts, N][1]


@pytest.mark.parametrize("name", ["initial", "mutation"])
def test_sparse_walk_has_the_distribution_of_the_papers_gene_by_gene_procedure(name):
    rng, genes = np.random.default_rng(0), {60: 3, 150: 7}
    fresh = lambda: rng.integers(1, 21)  # noqa: E731
    if name == "initial":
        children, _ = many(operators.random_chromosome, RATES, RULES, 30)
        first, gene_at = fresh, lambda time: fresh() if rng.random() < 10 / N else -1
    else:
        children, _ = many(operators.mutate, FATHER, RATES, RULES)
        first = lambda: 1 if rng.random() < 0.5 else fresh()  # noqa: E731
        gene_at = lambda time: (genes.get(time, -1), -1, fresh(), fresh())[int(rng.random() / 0.3)]  # noqa: E731
    plain = np.array([gene_by_gene(rng, first(), gene_at) for _ in range(DRAWS)])
    assert stats.ttest_ind(children.valid.sum(axis=1), plain[:, 0]).pvalue > 1e-4
    assert stats.ks_2samp(children.starts[:, 1], plain[:, 1], method="asymp").pvalue > 1e-4
    assert_share(children.orders[:, 0] == 1, 1 / 20 if name == "initial" else 0.5 + 0.5 / 20)


def test_mutation_keeps_clears_and_redraws_a_free_gene_as_often_as_the_paper_says():
    children, _ = many(operators.mutate, operators.encode([10], [1, 5], RULES), RATES, RULES)
    free = children.orders[:, 0] == 1
    assert_share(~has(children, 10)[free], 0.3)
    assert_share((has(children, 10) & (children.orders[:, 1] == 5))[free], 0.3 + 0.4 / 20)


def test_mutation_of_starts_keeps_clears_and_redraws_each_and_adds_none():
    children = many(operators.mutate_starts, FATHER, RATES, RULES)
    assert set(children.starts[children.valid]) == {0, 60, 150}
    assert_share(children.orders[:, 0] == 1, 0.5 + 0.5 / 20)
    for start, order in ((60, 3), (150, 7)):
        assert_share(~has(children, start), 0.3)
        assert_share(((children.starts == start) & (children.orders == order)).any(axis=1), 0.3 + 0.4 / 20)


def test_copies_share_one_rank_and_one_chance():
    mdl = np.array([3.0, 1.0, 1.0, 7.0, 1.0, 3.0])
    picked = mdl[many(operators.select_distinct_parent, mdl)]
    for rank, value in enumerate([1, 3, 7], 1):
        assert_share(picked == value, 6 / 11 / rank)
    assert (many(operators.select_distinct_parent, np.ones(6)) < 6).all()


def test_uniform_crossover_takes_each_free_gene_from_either_parent():
    children, _ = many(operators.uniform_crossover, FATHER, MOTHER, RULES)
    assert set(children.starts[children.valid]) == {0, 60, 100, 150, 155, 240}
    for events in (children.orders[:, 0] == 1, *(has(children, start) for start in (60, 100, 150, 240))):
        assert_share(events, 0.5)
    assert_share(has(children, 155), 0.25)


def test_one_point_crossover_cuts_uniformly_outside_the_fathers_spans():
    children, _ = many(operators.one_point_crossover, FATHER, MOTHER, RULES)
    cuts = np.array([k for k in range(N) if not (0 < k < 10 or 60 < k < 74 or 150 < k < 175)])
    assert (children.orders[:, 0] == 1).all()
    for start, chosen in ((60, cuts >= 60), (150, cuts >= 150), (100, cuts < 100), (240, cuts < 240)):
        assert_share(has(children, start), chosen.mean())


def test_parents_and_operators_are_chosen_with_the_papers_probabilities():
    mdl, chance = np.array([5.0, np.nan, 1.0, 3.0]), np.array([1 / 3, 1 / 4, 1, 1 / 2]) / (25 / 12)
    island = jax.tree.map(lambda *fields: np.stack(fields), FATHER, MOTHER, FATHER, MOTHER)
    children, birth = many(
        partial(breed, distinct=False, every_gene=True),
        jax.tree.map(jax.numpy.asarray, island),
        mdl,
        RATES,
        RULES,
    )
    assert_admissible(children, RULES)
    for parents in (birth.father, many(operators.select_parent, mdl)):
        for index in range(4):
            assert_share(parents == index, chance[index])
    for operator, probability in enumerate([0.7 * (N - 10) / N, 0.3 * (N - 10) / N, 10 / N]):
        assert_share(birth.operator == operator, probability)


def test_overflow_is_reported_and_more_capacity_gives_the_whole_child():
    small, overflowed = many(operators.mutate, operators.encode([], [1], RULES, capacity=9), RATES, RULES)
    whole, never = many(operators.mutate, operators.encode([], [1], RULES), RATES, RULES)
    assert overflowed.any() and not never.any()
    np.testing.assert_array_equal(overflowed, whole.valid.sum(axis=1) > 9)
    np.testing.assert_array_equal(small.starts, whole.starts[:, :9])


def test_location_annealing_shifts_uniformly():
    moved = many(operators.anneal_locations, FATHER, 10, RULES)
    assert stats.chisquare(np.bincount(moved.starts[:, 1] - 50, minlength=21)).pvalue > 1e-4
    assert (moved.starts[:, 2].min(), moved.starts[:, 2].max()) == (140, 160)


def test_order_annealing_follows_yule_walker():
    counts = inar(np.random.default_rng(1), (N, [0.2, 0.1, 0.4], 2))
    rules = operators.rules(N, max_order=6)
    chromosome = operators.encode([60, 150], [1, 1, 1], rules)
    covariances, expected = operators.autocovariances(counts, chromosome), []
    for row, part in zip(covariances, np.split(counts, [60, 150]), strict=False):
        centred = part - part.mean()
        plain = np.correlate(centred, centred, "full")[len(part) - 1 :][:21] / len(part)
        np.testing.assert_allclose(row, plain, atol=1e-5)
        np.testing.assert_allclose(yule_walker(row, 20), solve_toeplitz(plain[:20], plain[1:]), atol=1e-4)
        expected.append(max(np.flatnonzero(solve_toeplitz(plain[:6], plain[1:7]) > 0.05), default=0) + 1)
    assert operators.decode(operators.anneal_orders(chromosome, covariances, 0.05, rules))[1] == tuple(
        expected
    )


@pytest.mark.parametrize(
    ("alpha", "leading", "last"),
    [([0.3, 0.2, 0, 0.2], 2, 4), ([0, 0.4], 0, 2), ([0.1] * 6, 6, 6), ([0.01], 0, 0)],
)
def test_the_two_order_rules(alpha, leading, last):
    response = lfilter([1], np.append(1, -np.array(alpha)), np.eye(1, 2000)[0])
    covariances = np.correlate(response, response, "full")[1999:2020][None]
    rules = operators.rules(N, min_order=0)
    chromosome = operators.encode([], [9], rules, capacity=1)
    for rule, expected in ((operators.anneal_leading_orders, leading), (operators.anneal_orders, last)):
        assert operators.decode(jax.jit(rule)(chromosome, covariances, 0.05, rules))[1] == (expected,)


def tagged(mdl):
    mdl = jax.numpy.array(mdl, float)
    return operators.Population(operators.Chromosome(*[mdl[..., None]] * 3), mdl)


def test_elitism_and_ring_migration():
    kept = operators.keep_elite(tagged([4, 1, 6]), tagged([7, 9, 8]))
    assert kept.mdl.tolist() == kept.chromosomes.starts[:, 0].tolist() == [7, 1, 8]
    moved = operators.migrate(tagged([[1, 4, 2, 3], [14, 13, 12, 11], [21, 22, 23, 24]]), 2)
    assert np.sort(moved.mdl).tolist() == [[1, 2, 21, 22], [1, 2, 11, 12], [11, 12, 21, 22]]
    np.testing.assert_array_equal(moved.chromosomes.orders[..., 0], moved.mdl)


def test_encode_round_trips_and_checks():
    assert operators.decode(MOTHER) == ((100, 155, 240), (2, 1, 4, 5))
    with pytest.raises(OptionError, match="Segment 0 has 5"):
        operators.encode([5], [1, 1], RULES)
