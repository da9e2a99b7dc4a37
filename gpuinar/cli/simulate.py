"""Write simulated counts as CSV.

Write counts as CSV that 'gpuinar fit' reads. The truth goes to standard error.
"""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpuinar.common import OptionError, pd, write_atomically
from gpuinar.results.layout import to_safe_csv

if TYPE_CHECKING:
    from gpuinar.study import Scenario, Simulation


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", help="biinar1 to biinar3, nbinar1 to nbinar3, anneal, or a .toml file")
    parser.add_argument("-n", "--n", type=int, default=1000, help="length of a series (default: 1000)")
    parser.add_argument("--name", help="the scenario to take from a file that has several")
    parser.add_argument("--replicates", type=int, help="write so many series, with a 'replicate' column")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")


def run(args: argparse.Namespace) -> int:
    from gpuinar.study import simulate

    truth = simulate(_scenario(args), args.n, replicates=args.replicates, seed=args.seed)
    if args.output in (None, "-"):
        sys.stdout.write(_as_csv(truth))
    else:
        try:
            write_atomically(args.output, _as_csv(truth))
        except OSError as error:
            raise OptionError(f"Cannot write {args.output}: {error.strerror}. Change --output.") from None
    told = f"True change points: {list(truth.change_points)}; orders: {list(truth.orders)}"
    told += f"; beta: {list(truth.beta)}" * any(truth.beta) + f"; kappa: {truth.kappa:g}" * (truth.kappa > 0)
    print(told + f"; spikes: {list(truth.spikes)}" * bool(truth.spikes), file=sys.stderr)
    return 0


def _scenario(args: argparse.Namespace) -> "str | Scenario":
    from gpuinar.study import read_settings

    path = Path(args.scenario).expanduser()
    if path.suffix.lower() != ".toml":
        if args.name is not None:
            raise OptionError("--name picks a scenario from a .toml file. Leave it out.")
        return args.scenario
    scenarios = read_settings(path).get("scenarios", [])
    if args.output is not None and Path(args.output).expanduser().resolve() == path.resolve():
        raise OptionError(f"--output would overwrite {path}. Choose another file.")
    if not scenarios:
        raise OptionError(f"{path} has no scenario. Define one under [[scenario]].")
    chosen = [scenario for scenario in scenarios if args.name in (None, scenario.name)]
    if len(chosen) != 1:
        names = ", ".join(scenario.name for scenario in scenarios)
        raise OptionError(f"Choose one of the scenarios of {path} with --name: {names}.")
    return chosen[0]


def _as_csv(truth: "Simulation") -> str:
    rows, n = np.atleast_2d(truth.counts).shape
    columns = {"replicate": np.repeat(np.arange(rows), n)} if truth.counts.ndim == 2 else {}
    columns |= {"time": np.tile(np.arange(n), rows), "count": truth.counts.ravel()}
    terms = {} if truth.exposure is None else {"exposure": truth.exposure}
    terms |= {} if truth.covariates is None else dict(truth.covariates)
    return to_safe_csv(pd.DataFrame(columns | {name: np.tile(term, rows) for name, term in terms.items()}))
