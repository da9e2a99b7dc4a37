"""How often a kernel's loops turn, and what each turn launches in the code compiled for a card.

A site is a loop or a conditional of the traced kernel. The kernel is rebuilt twice from that trace: with a
counter at each site, to run on the CPU, and with a name on each site, which XLA keeps when it compiles.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

# Instructions that only name memory, or end what another began.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
FREE |= {"add-dependency", "async-done", "async-update", "copy-done"}


def equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def counters(equation: Any) -> int:
    """One for each branch of a conditional, or for the body of a loop."""
    name = equation.primitive.name
    return len(equation.params["branches"]) if name == "cond" else int(name in ("while", "scan"))


class Traced:
    """A kernel for given shapes, as functions of the leaves of its arguments."""

    def __init__(self, kernel: Any, shapes: tuple) -> None:
        self._closed, outputs = jax.make_jaxpr(kernel, return_shape=True)(*shapes)
        self._outputs = jax.tree.structure(outputs)
        self._sites: dict[tuple, int] = {}
        self._size = sum(map(counters, equations(self._closed.jaxpr))) + 1
        self._taken = 0

    def counted(self, *leaves: Any) -> tuple[Any, jax.Array]:
        """The kernel's outputs, and how often each body and branch ran."""
        outputs, trips = self._evaluate(self._closed, leaves, jnp.zeros(self._size, int), ())
        return self._outputs.unflatten(outputs), trips

    def named(self, *leaves: Any) -> list:
        return self._evaluate(self._closed, leaves, None, ())[0]

    def _evaluate(self, closed: Any, inputs: Any, trips: Any, path: tuple) -> tuple[list, Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(
            zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(closed, "consts", ()), *inputs), strict=True)
        )

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for position, equation in enumerate(jaxpr.eqns):
            here, operands, params = (*path, position), [*map(read, equation.invars)], equation.params
            primitive = equation.primitive
            if platforms := params.get("branches_platforms"):
                branch = next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)
                outputs, trips = self._evaluate(params["branches"][branch], operands[1:], trips, here)
            elif counters(equation):
                if here not in self._sites:
                    self._sites[here], self._taken = self._taken, self._taken + counters(equation)
                with jax.named_scope(f"site{self._sites[here]}"):
                    outputs, trips = getattr(self, f"_{primitive.name}")(params, operands, trips, here)
            elif any(counters(e) for inner in jaxprs_in_params(params) for e in equations(inner)):
                outputs, trips = self._evaluate(
                    next(params[name] for name in ("call_jaxpr", "call", "jaxpr") if name in params),
                    operands,
                    trips,
                    here,
                )
            else:
                outputs = primitive.bind(*operands, **primitive.get_bind_params(params))
                outputs = outputs if primitive.multiple_results else [outputs]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [*map(read, jaxpr.outvars)], trips

    def _enter(self, body: Any, inputs: Any, trips: Any, site: tuple, branch: int = 0) -> tuple[list, Any]:
        if trips is not None:
            trips = trips + (np.arange(self._size) == self._sites[site] + branch)
        return self._evaluate(body, inputs, trips, (*site, branch))

    def _while(self, params: dict, operands: list, trips: Any, site: tuple) -> tuple[list, Any]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(carry: list) -> jax.Array:
            return self._evaluate(params["cond_jaxpr"], [*operands[:first], *carry], None, (*site, "test"))[
                0
            ][0]

        def step(state: tuple) -> tuple:
            carry, trips = self._enter(
                params["body_jaxpr"], [*operands[first:second], *state[0]], state[1], site
            )
            if params["cond_jaxpr"].out_avals[0].ndim:  # Under vmap, the lanes that have ended stand still.
                lanes = going(state[0])
                carry = [
                    lax.select(lax.broadcast_in_dim(lanes, new.shape, tuple(range(lanes.ndim))), new, old)
                    for new, old in zip(carry, state[0], strict=True)
                ]
            return carry, trips

        return lax.while_loop(lambda state: jnp.any(going(state[0])), step, (operands[second:], trips))

    def _scan(self, params: dict, operands: list, trips: Any, site: tuple) -> tuple[list, Any]:
        if "ft_in" in params:  # Newer JAX describes the operands by a tree.
            first, carried, _ = (len(list(part)) for part in params["ft_in"].update(operands).unpack())
        else:
            first, carried = params["num_consts"], params["num_carry"]

        def step(state: tuple, row: list) -> tuple:
            outputs, trips = self._enter(
                params["jaxpr"], [*operands[:first], *state[0], *row], state[1], site
            )
            return (outputs[:carried], trips), outputs[carried:]

        shape = {name: params[name] for name in ("length", "reverse", "unroll")}
        state = operands[first : first + carried], trips
        (carry, trips), rows = lax.scan(step, state, operands[first + carried :], **shape)
        return [*carry, *rows], trips

    def _cond(self, params: dict, operands: list, trips: Any, site: tuple) -> tuple[list, Any]:
        branches = [
            lambda inputs, trips, i=i, body=body: self._enter(body, inputs, trips, site, i)
            for i, body in enumerate(params["branches"])
        ]
        return lax.switch(operands[0], branches, operands[1:], trips)


class Compiled:
    """A named kernel as XLA compiled it for a card with CUDA graphs, from its text and its dumps."""

    def __init__(self, text: str, dumps: Path) -> None:
        self._on_host = _outside_graphs(dumps)
        self._computations: dict[str, list[tuple[str, str]]] = defaultdict(list)
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                name = "ENTRY" if header[1] else header[2]
            elif instruction := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][\w-]*)\(", line):
                self._computations[name].append((instruction[1], line))

    def loops(self) -> Iterator[tuple[bool, str]]:
        """Each loop: whether the host drives it even with graphs, and its nesting in the traced kernel."""
        for operation, line in chain.from_iterable(self._computations.values()):
            if operation == "while":
                yield self._is_on_host(line), "/".join(re.findall(r"site\d+", line))

    def _is_on_host(self, line: str) -> bool:
        return re.search(r"%(\S+) = ", line)[1] in self._on_host

    def count(self, trips: np.ndarray, runs: int, computation: str = "ENTRY") -> Counter:
        """The "launches", "reads" and "reads with graphs" of ``runs`` runs, given the sites' ``trips``."""
        total: Counter = Counter()
        for operation, line in self._computations[computation] if runs else ():
            if operation == "while":
                test, body = (re.search(rf"{part}=%([\w.-]+)", line)[1] for part in ("condition", "body"))
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    turns = runs * int(known[1])  # The host counts these itself, and asks the card nothing.
                else:
                    turns = int(trips[_site(line)])
                    total += self.count(trips, runs + turns, test) + self._reads(line, runs + turns)
                total += self.count(trips, turns, body)
            elif operation == "conditional":
                listed = re.search(r"branch_computations=\{(.*?)\}", line)
                sides = (re.search(rf"{side}_computation=%([\w.-]+)", line) for side in ("false", "true"))
                names = re.findall(r"%([\w.-]+)", listed[1]) if listed else [side[1] for side in sides]
                total += self._reads(line, runs)
                for branch, name in enumerate(names):
                    total += self.count(trips, int(trips[_site(line) + branch]), name)
            elif operation == "call":
                total += self.count(trips, runs, re.search(r"to_apply=%([\w.-]+)", line)[1])
            elif operation not in FREE:
                total["launches"] += runs
        return total

    def _reads(self, line: str, tests: int) -> Counter:
        return Counter({"reads": tests, "reads with graphs": tests if self._is_on_host(line) else 0})


def _outside_graphs(dumps: Path) -> set[str]:
    """The names of the instructions that no graph holds. XLA calls a step a thunk, and a graph a buffer."""
    (metadata,) = dumps.glob("*.thunk_metadata.txt")
    pairs = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata.read_text())
    names = {int(number): name for name, number in pairs}
    # The second file is written only if some graph was made.
    sequence = max(dumps.glob("*.thunk_sequence*.txt"), key=lambda path: len(path.name)).read_text()
    outside, graph_depth = set(), None
    for indent, number, kind in re.findall(r"^( *)(\d+): (k\w+)", sequence, re.MULTILINE):
        if graph_depth is not None and len(indent) > graph_depth:
            continue
        graph_depth = len(indent) if kind == "kCommandBuffer" else None
        if kind in ("kWhile", "kConditional"):
            outside.add(names[int(number)])
    return outside


def _site(line: str) -> int:
    site = re.search(r'op_name="[^"]*site(\d+)/(while|cond)"', line)
    if site is None:
        raise LookupError(f"XLA made a loop or branch that the trace does not have: ...{line[-300:]}")
    return int(site[1])
