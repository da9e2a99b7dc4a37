"""The fixed-size arrays of one search, their sizes, and the padded lists inside them.

A *segment* is a row ``(start, stop, order)``. Lists of them are padded with segments that have no rows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common import Hardware
from gpuinar.model import MIN_SPANS, WIDTH, Criterion, code_length, padded_rows, size_class
from gpuinar.segments.recombination import margins

_BLOCK, _MOST_BLOCKS = 256, 256
_MOST_CELLS = 2**24
_LONG_FOR_LANES = 2**18  # a longer series has enough to fit for more of an accelerator's lanes


class HybridShape(NamedTuple):
    """The static sizes. They depend on a series alone, never on its batch, and each shape compiles once."""

    rows: int
    block: int  # the rows that a scan takes at once
    halo: int  # at least the longest minimum span
    slots: int  # the models in a block
    layers: int  # more than a known number of segments, or 1
    path: int  # the most segments in a path
    precision: str
    hardware: Hardware

    @staticmethod
    def of(criterion: Criterion, precision: str, hardware: Hardware) -> "HybridShape":
        rows = padded_rows(criterion.n, 256)
        halo = size_class(int(criterion.spans[criterion.max_order]), 64)
        layers = 1 if criterion.n_changes is None else size_class(criterion.n_changes + 2, 8, 4)
        is_long = rows > _BLOCK * _MOST_BLOCKS
        # Long blocks spare an accelerator launches, and would overflow a CPU's cache.
        block = rows // _MOST_BLOCKS if is_long and hardware.wide else min(_BLOCK, rows // 2)
        block = min(max(block, 2 * halo), rows)
        if criterion.n_changes is not None and layers * rows > _MOST_CELLS // 4:
            # Padding would cost gigabytes.
            rows, layers = -(-criterion.n // block) * block, criterion.n_changes + 2
        # Only a very long minimum span makes blocks this large, and it leaves few models to hold.
        slots = min(margins.SLOTS, max(_MOST_CELLS // (block * layers) // 8 * 8, 16))
        most = criterion.n // criterion.shortest if criterion.n_changes is None else layers
        path = size_class(most, 512) if is_long else rows // int(MIN_SPANS[0])
        if hardware.wide and rows > _LONG_FOR_LANES:
            hardware = hardware._replace(lanes=4 * hardware.lanes)
        return HybridShape(rows, block, halo, slots, layers, path, precision, hardware)

    @property
    def queue(self) -> int:
        """The most segments that a round fits: enough for a path and the windows."""
        return self.rows // 2 if self.rows <= 1024 else self.rows // 4 + self.path + 128

    @property
    def shifts(self) -> int:
        """The most positions at which a round tries a change. A long series could not afford to fit more."""
        return min(self.rows + 1, max(self.rows // 8, 2**14 + 1))

    @property
    def step(self) -> int:
        """How many layers a segment advances."""
        return int(self.layers > 1)


class HybridGoal(NamedTuple):
    """A ``Criterion`` as kernels read it."""

    n: Array
    dispersion: Array
    min_order: Array
    max_order: Array
    spans: Array  # (21,)
    segments: Array  # their known number, or 0
    thorough: Array  # whether to search rough stretches densely
    whole: Array  # as in a ``Problem``

    def highest_order(self, length: Array) -> Array:
        admitted = jnp.sum(self.spans[None] <= length[:, None], axis=1, dtype=jnp.int32)
        return jnp.minimum(admitted - 1, self.max_order)

    def penalty(self, length: Array, order: Array) -> Array:
        return code_length(jnp.maximum(self.n, self.whole), length, order, jnp)

    def changes_length(self, changes: Array) -> Array:
        """A piece leaves log m out: among all the changes of the whole series, one more adds little."""
        return jnp.log(jnp.maximum(changes, 1.0)) * (self.whole == 0)


class Pool(NamedTuple):
    """Fitted segments. It holds two rounds' worth, and new ones replace those of most regret."""

    segments: Array  # (pool, 3)
    deviance: Array
    theta: Array  # (pool, 21), in float32: it only serves as a model, or as a start
    screened: Array  # whether its other orders have been tested
    scanned: Array  # whether a scan has had it as a model


class Path(NamedTuple):
    members: Array  # (path,): their places in the pool, padded with its size
    objective: Array


class Landscape(NamedTuple):
    """What the last scan found: the cost to and from each position, by the number of segments before it."""

    before: Array  # (rows + 1, layers)
    after: Array
    best: Array
    per_segment: Array  # the tangent to log m that was added to every segment


class Polish(NamedTuple):
    position: Array
    passes: Array
    objective: Array  # when this pass began


class HybridState(NamedTuple):
    queue: Array  # (queue, 3): to be fitted
    source: Array  # (queue,): the pool's segment whose parameters each starts from
    target: Array  # (queue,): its place in the pool
    proposed: Array  # (path, 3): the last scan's path
    pool: Pool
    best: Path
    landscape: Landscape
    scanned_at: Array  # the best objective at the last scan
    polish: Polish
    rounds: Array
    scans: Array
    stalled: Array  # rounds since the best path improved, or since a pass over rough stretches
    fits: Array
    history: Array  # (MAX_ROUNDS,): the best objective after each round
    settled: Array  # the queue holds the answer


def first_state(queue: Array, path: Array, shape: HybridShape) -> HybridState:
    """The state before any round. ``queue`` holds the admissible ``path`` and the windows."""
    size, zero, never = 2 * shape.queue, jnp.int32(0), jnp.array(jnp.inf, float)
    flags, flat = jnp.zeros(size, bool), jnp.zeros((shape.rows + 1, shape.layers))
    return HybridState(
        queue=queue,
        source=jnp.full(shape.queue, size, jnp.int32),
        target=jnp.arange(shape.queue, dtype=jnp.int32),
        proposed=path,
        pool=Pool(
            jnp.zeros((size, 3), jnp.int32), jnp.zeros(size), jnp.zeros((size, WIDTH), "f4"), flags, flags
        ),
        best=Path(jnp.full(shape.path, size, jnp.int32), never),
        landscape=Landscape(flat, flat, jnp.zeros(()), jnp.zeros(())),
        scanned_at=never,
        polish=Polish(zero, zero, never),
        rounds=zero,
        scans=zero,
        stalled=zero,
        fits=zero,
        history=jnp.zeros(margins.MAX_ROUNDS),
        settled=jnp.array(False),
    )


_GOLDEN = 0x9E3779B97F4A7C15


def take(values: Array, index: Array, padding: Any = 0) -> Array:
    # Spelled out in ``lax``, this takes a fraction of the time to trace and to compile.
    rest = range(1, values.ndim)
    axes = lax.GatherDimensionNumbers(tuple(axis + index.ndim - 1 for axis in rest), (0,), (0,))
    gathered = lax.gather(values, lax.expand_dims(index, [-1]), axes, (1, *values.shape[1:]), mode="clip")
    inside = lax.broadcast_in_dim(index < len(values), gathered.shape, range(index.ndim))
    return lax.select(inside, gathered, lax.full_like(gathered, padding))


def marked(index: Array, size: int) -> Array:
    """The mask that holds at these indices. Those past the end are padding."""
    return jnp.zeros(size, bool).at[index].set(True, mode="drop", wrap_negative_indices=False)


def lengths(segments: Array) -> Array:
    return segments[:, 1] - segments[:, 0]


def ascending(values: Array) -> Array:
    """A stable ``argsort`` to float32's precision. Sorting one array of integers is several times faster."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    keys = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits).astype(jnp.int64) << 32 | jnp.arange(len(values))
    return lax.sort(keys, is_stable=False).astype(jnp.int32)


def key_of(start: Array, stop: Array, order: Any = 0) -> Array:
    """One integer for each segment, and -1 for padding."""
    return jnp.where(stop > start, (start.astype(jnp.int64) << 28 | stop) << 5 | order, -1)


def first_equal(keys: Array) -> Array:
    """For each key, the index of its first occurrence; for a negative key, the length of the list.

    Keys are hashed into buckets, and the first in each bucket answers for all that equal it. The others try
    again with another hash. Each pass settles at least one key, and three nearly always settle all.
    """
    size = len(keys)
    bits = size.bit_length() + (size < 2**16)
    index = jnp.arange(size, dtype=jnp.int32)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, factor = state
        bucket = (keys.astype(jnp.uint64) * factor >> (64 - bits)).astype(jnp.int32)
        bucket = jnp.where(first < 0, bucket, 2**bits)
        owners = jnp.full(2**bits, size, jnp.int32).at[bucket].min(index, mode="drop")
        owner = take(owners, bucket, size)
        return jnp.where((first < 0) & (take(keys, owner, -1) == keys), owner, first), factor * golden

    golden = jnp.uint64(_GOLDEN)
    unknown = jnp.where(keys < 0, size, -1).astype(jnp.int32)
    return lax.while_loop(lambda state: state[0].min() < 0, attempt, (unknown, golden))[0]
