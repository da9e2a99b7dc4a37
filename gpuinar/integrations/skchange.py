"""``gpuinar.fit`` as a change detector for skchange. Needs the ``skchange`` extra."""

from typing import Any, Self

import numpy as np
import pandas as pd

from gpuinar.common import DataError, OptionError, install_advice
from gpuinar.model import MIN_SPANS
from gpuinar.model.options.fitting import BEFORE_THE_OPTION, takes_options, with_defaults
from gpuinar.questions.fit import fit
from gpuinar.results.result import Result

try:
    from skchange.detectors import BaseChangeDetector
    from skchange.utils.validation import check_is_fitted, validate_data
    from sklearn.utils import check_array
except ImportError as error:
    raise ImportError(f"This needs {install_advice('skchange')}.") from error

__all__ = ["GinarDetector"]


class GinarDetector(BaseChangeDetector):
    """Finds the changes in one column of counts. The parameters are the options of ``gpuinar.fit``.

    ``fit(X)`` keeps the whole fit as ``result_``. Nothing learnt from one series carries over to another:
    given other counts, ``predict`` searches them afresh. Rows are consecutive periods, whatever the index.
    ``exposure`` and ``covariates`` name other columns of ``X`` (an array's by number), or hold the values.

    >>> import gpuinar
    >>> GinarDetector(model="plain").fit_predict(gpuinar.example("coal").to_frame()).tolist()
    [39]
    """

    @takes_options()
    def __init__(self, *, exposure: Any = None, covariates: Any = None, **options: Any) -> None:
        self.exposure, self.covariates = exposure, covariates
        for name, value in with_defaults(GinarDetector.__init__, options).items():
            setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        earlier = GinarDetector(**BEFORE_THE_OPTION).get_params()
        state = earlier | state
        if "result_" in state:
            state["_options_in"] = earlier | state["_options_in"]
        if "_counts_in" in state:  # Pickled by version 0.1.0, which took no terms.
            state["_data_in"] = pd.DataFrame({0: state.pop("_counts_in")})
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.multivariate = bool(_labels(self.exposure) or _labels(self.covariates))
        tags.input_tags.integer_only = tags.input_tags.positive_only = not tags.input_tags.multivariate
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Search ``X``: the counts, with NaN for a missing one, and any named columns. ``y`` is ignored."""
        options = self.get_params()
        data = self._table(X, options, reset=True)
        self.result_ = _search(data, options)
        self._data_in, self._options_in = data, options
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The row at which each new segment of ``X`` starts."""
        return self.predict_all(X)["changepoints"]

    def predict_all(self, X: Any) -> dict[str, Any]:
        """The ``"changepoints"`` of ``X``, and the ``gpuinar.Result`` behind them as ``"result"``."""
        result = self._result_for(X)
        return {"changepoints": np.array(result.change_points, np.intp), "result": result}

    def _result_for(self, X: Any) -> Result:
        check_is_fitted(self)
        data = self._table(X, self._options_in, reset=False)
        return self.result_ if data.equals(self._data_in) else _search(data, self._options_in)

    def _table(self, X: Any, options: dict[str, Any], *, reset: bool) -> pd.DataFrame:
        """A copy of the counts, then of the columns that the options name."""
        named = [*_labels(options["exposure"]), *_labels(options["covariates"])]
        values = validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False)
        columns = getattr(X, "columns", None) if named else None
        table = X.reset_index(drop=True) if named and isinstance(X, pd.DataFrame) else pd.DataFrame(values)
        if columns is not None and not isinstance(X, pd.DataFrame):
            table = table.set_axis(list(columns), axis=1).infer_objects()
        for label in named:
            if label not in table:
                raise OptionError(f"X has no column {label!r}. Choose from {table.columns.tolist()}.")
        counts = table.drop(columns=named)
        if counts.shape[1] != 1:
            raise DataError(
                f"X has {counts.shape[1]} columns{' beside its terms' if named else ''}. Pass one of counts, "
                "name the others as exposure or covariates, or use gpuinar.fit_many for all."
            )
        checked = check_array(counts, dtype=np.float64, ensure_all_finite="allow-nan", copy=True)
        return pd.DataFrame(checked, columns=counts.columns).join(table[list(dict.fromkeys(named))])


def _labels(term: Any) -> list[Any]:
    """The columns that an option names. A list of numbers as long as a series holds values instead."""
    if isinstance(term, str | int | np.integer):
        return [term]
    if not isinstance(term, list | tuple | pd.Index):
        return []
    is_short = len(term) < MIN_SPANS[0] and all(isinstance(item, int | np.integer) for item in term)
    return list(term) if is_short or all(isinstance(item, str) for item in term) else []


def _search(data: pd.DataFrame, options: dict[str, Any]) -> Result:
    terms = {name: options[name] for name in ("exposure", "covariates")}
    for name, term in terms.items():
        if labels := _labels(term):
            terms[name] = data[labels].squeeze("columns") if name == "exposure" else data[labels]
        elif isinstance(term, pd.Series | pd.DataFrame):
            terms[name] = term.reset_index(drop=True)
    return fit(data.iloc[:, 0].to_numpy(), **options | terms)
