"""How often the 95% intervals of ``effects()`` hold the truth."""

from collections.abc import Iterator

import numpy as np
from field_kinds import cases
from harness import start, table

import gpuinar


def rows(count: int) -> Iterator[tuple[str, ...]]:
    for kind in ("covariates", "weekdays"):
        covered = []
        for steps in (False, True):
            group = cases(kind, steps, count, seed=2027)
            covariates = [case.terms.get("covariates") for case in group]
            results = gpuinar.fit_many([case.counts for case in group], covariates=covariates, progress=False)
            hits = []
            for case, result in zip(group, results, strict=True):
                found, truth = result.effects().loc[list(case.effects)], np.exp(list(case.effects.values()))
                hits.append((found["low"] <= truth) & (truth <= found["high"]))
            covered.append(np.mean(hits, axis=0))
        for term, shares in zip(group[0].effects, np.transpose(covered), strict=True):
            yield term, *(f"{share:.1%}" for share in shares)


if __name__ == "__main__":
    args = start(__doc__, series=200)
    table(("Effect", "No change", "Three steps"), rows(args.series))
