"""Criteria, settings and segmentations in the form that the operators read. NumPy only."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuinar.model.criterion import Criterion
from gpuinar.model.table import compact, padded_rows, size_class
from gpuinar.options.genetic import GASettings
from gpuinar.search.genetic.chromosome import Chromosome, Rates, Rules
from gpuinar.search.genetic.generation import Plan
from gpuinar.search.genetic.runs import RunStart
from gpuinar.search.problem import Problem

# A random chromosome has about ten changes, and its descendants fewer.
_FIRST_CAPACITY = 32


def rules_for(criterion: Criterion) -> Rules:
    """The operators' view of a criterion."""
    values: Any = (criterion.n, criterion.spans, criterion.min_order, criterion.max_order)
    return Rules(*map(np.asarray, values))  # type: ignore[arg-type]


def rates_for(settings: GASettings, n: int) -> Rates:
    """The operators' probabilities for a series of ``n`` observations."""
    values: Any = (
        10 / n if settings.change_probability is None else settings.change_probability,
        (n - 10) / n if settings.crossover_probability is None else settings.crossover_probability,
        settings.uniform_probability,
        settings.keep_probability,
        settings.clear_probability,
        settings.keep_first_probability,
    )
    return Rates(*values)


def plan_for(criterion: Criterion, settings: GASettings) -> Plan:
    """The constants of one run."""
    values: Any = (
        float(criterion.dispersion),
        criterion.n_changes,
        settings.selection == "distinct",
        settings.mutation == "genes",
        settings.order_rule == "last",
        settings.max_shift,
        settings.order_threshold,
    )
    return Plan(rules_for(criterion), rates_for(settings, criterion.n), *values)


def first_capacity(problem: Problem, settings: GASettings) -> int:
    """Room for the segments that a run is likely to need. It widens if it needs more, and compiles again."""
    criterion, previous = problem.criterion, problem.previous
    needs = [(criterion.n_changes or 0) + 1, 1 if previous is None else len(previous.orders)]
    if settings.mutation == "genes":  # a mutant is cut nearly everywhere
        needs.append(
            criterion.n // int(criterion.spans[criterion.min_order : criterion.max_order + 1].mean())
        )
    return size_class(max(needs), _FIRST_CAPACITY, 4)


def chromosome_for(starts: ArrayLike, orders: ArrayLike, capacity: int, n: int, min_order: int) -> Chromosome:
    """One chromosome, in NumPy arrays."""
    fields: Any = np.repeat([[n], [min_order]], capacity, axis=1)
    fields[:, : np.size(starts)] = starts, orders
    return Chromosome(*fields, fields[0] < n)  # type: ignore[call-arg]


def start_for(problem: Problem, settings: GASettings) -> RunStart:
    """All that the device needs for one run."""
    series, criterion, previous = problem.series, problem.criterion, problem.previous
    starts, orders = np.empty((2, 0), int) if previous is None else (previous.bounds[:-1], previous.orders)
    return RunStart(
        compact([series], padded_rows(series.n, 2048))[0],
        plan_for(criterion, settings),
        chromosome_for(starts, orders, first_capacity(problem, settings), series.n, criterion.min_order),
    )
