"""A user's program that spreads islands over four devices in each of JAX's ways."""

import jax
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from gpuinar import operators as op
from gpuinar.segments.genetic import scores as embedding

jax.config.update("jax_num_cpu_devices", 4)
N, SIZE = 120, 3
COUNTS = np.random.default_rng(0).poisson(np.repeat([2, 7], N // 2))
RULES, RATES = op.rules(N, max_order=3), op.rates(N)
KEYS = jax.random.split(jax.random.key(0), 4)


def island(key):
    """Every operator that works within an island."""
    keys = jax.random.split(key, SIZE)
    born = jax.vmap(lambda own: op.random_chromosome(own, RATES, RULES, 12)[0])(keys)
    parents = op.Population(born, 1e4 + jax.random.uniform(key, (SIZE,)))

    def child(key):
        chosen = op.select_parent(key, parents.mdl), op.select_distinct_parent(key, parents.mdl)
        father, mother = (op.Chromosome(*(field[index] for field in born)) for index in chosen)
        own = op.uniform_crossover(key, father, mother, RULES)[0]
        own = op.one_point_crossover(key, own, mother, RULES)[0]
        own = op.mutate_starts(key, op.mutate(key, own, RATES, RULES)[0], RATES, RULES)
        own = op.anneal_locations(key, own, 3, RULES)
        covariances = op.autocovariances(COUNTS, own)
        return op.anneal_leading_orders(
            op.anneal_orders(own, covariances, 0.1, RULES), covariances, 0.1, RULES
        )

    children = jax.vmap(child)(keys)
    return op.keep_elite(parents, op.Population(children, op.score(COUNTS, children).mdl))


def afresh(way, *arguments):
    embedding._sealed.cache_clear()  # An earlier call must not do the lowering for this one.
    return jax.tree.map(np.asarray, way(*arguments))


def islands_of_a_device(keys):
    population = jax.vmap(island)(keys)
    return population, jax.lax.psum(population.mdl.sum(), "islands")


def mdl_of(chromosomes):
    return op.score(COUNTS, chromosomes).mdl


with jax.set_mesh(jax.make_mesh((4,), ("islands",))):
    spread = jax.shard_map(islands_of_a_device, in_specs=P("islands"), out_specs=(P("islands"), P()))
    (chromosomes, mdl), total = afresh(jax.jit(spread), jax.device_put(KEYS, P("islands")))
expected, is_child = mdl_of(chromosomes), mdl < 1e4
assert is_child.sum() == 4 * (SIZE - 1) and len(np.unique(mdl[is_child])) >= 4
np.testing.assert_allclose(mdl[is_child], expected[is_child], rtol=1e-5)
np.testing.assert_allclose(total, mdl.sum(), rtol=1e-5)
np.testing.assert_allclose(afresh(jax.pmap(mdl_of), chromosomes), expected, rtol=1e-5)
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((4,), ("islands",), (kind,))):
        dealt = jax.device_put(chromosomes, P("islands"))
        for way in (jax.jit(mdl_of), mdl_of):
            np.testing.assert_allclose(afresh(way, dealt), expected, rtol=1e-5)
