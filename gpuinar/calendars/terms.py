"""Counts with their exposure and covariates, held as one DataFrame that remembers which is which."""

from typing import Any

import pandas as pd

_ROLES = "gpuinar"


def join_terms(counts: pd.Series, exposure: pd.Series | None, covariates: pd.DataFrame | None) -> Any:
    """The counts alone if they have no terms, or else a frame of all, which must share one index."""
    if exposure is None and covariates is None:
        return counts
    terms = [
        *([] if exposure is None else [exposure]),
        *(v for _, v in ({} if covariates is None else covariates).items()),
    ]
    names = [term.name for term in terms]
    heading = counts.name if counts.name is not None and counts.name not in names else "(counts)"
    columns = {heading: counts.array, **{term.name: term.array for term in terms}}
    frame = pd.DataFrame(columns, index=counts.index)
    roles = {
        "counts": heading,
        "exposure": names[: exposure is not None],
        "covariates": names[exposure is not None :],
    }
    frame.attrs = {**counts.attrs, _ROLES: roles}
    return frame


def split_terms(data: Any) -> tuple[Any, pd.Series | None, pd.DataFrame | None]:
    """The counts, exposure and covariates of a frame from ``join_terms``. Anything else has no terms.

    >>> counts, people = pd.Series([1, 2], name="cases"), pd.Series([90, 95], name="people")
    >>> split_terms(join_terms(counts, people, None))[1].tolist()
    [90, 95]
    """
    roles = data.attrs.get(_ROLES) if isinstance(data, pd.DataFrame) else None
    if roles is None or set(data.columns) != {roles["counts"], *roles["exposure"], *roles["covariates"]}:
        return data, None, None
    exposure = data[roles["exposure"][0]] if roles["exposure"] else None
    return data[roles["counts"]], exposure, data[roles["covariates"]] if roles["covariates"] else None
