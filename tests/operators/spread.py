"""A user's program that spreads islands over four devices in the way named. It prints what went wrong."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from gpuinar import operators as op

jax.config.update("jax_num_cpu_devices", 4)
N, SIZE = 120, 3
COUNTS = np.random.default_rng(0).poisson(np.repeat([2, 7], N // 2))
RULES, RATES = op.rules(N, max_order=3), op.rates(N)
KEYS = jax.random.split(jax.random.key(0), 4)


def island(key):
    """Every operator that works within an island."""
    keys = jax.random.split(key, SIZE)
    born = jax.vmap(lambda own: op.random_chromosome(own, RATES, RULES, 12)[0])(keys)
    parents = op.Population(born, op.score(COUNTS, born).mdl)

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


def by_shard_map():
    mesh = jax.make_mesh((4,), ("islands",))

    def own(keys):
        population = jax.vmap(island)(keys)
        # Scores differ by device. JAX would take this for four times one device's, if it were not told so.
        return population, jax.lax.psum(op.score(COUNTS, population.chromosomes).mdl.sum(), "islands")

    with jax.set_mesh(mesh):
        spread = jax.shard_map(own, in_specs=P("islands"), out_specs=(P("islands"), P()))
        population, total = jax.jit(spread)(jax.device_put(KEYS, P("islands")))
    np.testing.assert_allclose(total, np.sum(np.asarray(population.mdl)), rtol=1e-5)
    return population


def in_a_mesh(kind):
    mesh = jax.make_mesh((4,), ("islands",), (kind,))
    with jax.set_mesh(mesh):
        population = jax.jit(jax.vmap(island))(jax.device_put(KEYS, NamedSharding(mesh, P("islands"))))
        for score in (op.score, jax.jit(op.score)):
            np.testing.assert_allclose(score(COUNTS, population.chromosomes).mdl, population.mdl, rtol=1e-5)
        moved = jax.jit(op.migrate)(population, 1)
    expected = op.migrate(jax.tree.map(lambda leaf: jnp.array(np.asarray(leaf)), population), 1)
    np.testing.assert_array_equal(moved.mdl, expected.mdl)
    return population


WAYS = {
    "shard_map": by_shard_map,
    "pmap": lambda: jax.pmap(island)(KEYS),
    "auto": lambda: in_a_mesh(AxisType.Auto),
    "explicit": lambda: in_a_mesh(AxisType.Explicit),
}

if __name__ == "__main__":
    found = jax.tree.map(np.asarray, WAYS[sys.argv[1]]())
    np.savez(sys.argv[2], *found.chromosomes, found.mdl)
