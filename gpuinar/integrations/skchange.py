"""``gpuinar.fit`` as a change detector for skchange. Needs the ``skchange`` extra."""

from typing import Any, Self

import numpy as np

from gpuinar.api import fit
from gpuinar.errors import DataError
from gpuinar.ga_settings import GASettings
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.result import Result

try:
    from skchange.detectors import BaseChangeDetector
    from skchange.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'This needs the skchange extra: run pip install ".[skchange]" in a checkout.'
    ) from error

__all__ = ["GinarDetector"]


class GinarDetector(BaseChangeDetector):
    """Finds the changes in one column of counts. The parameters are the options of ``gpuinar.fit``.

    ``fit(X)`` keeps the whole fit as ``result_``. Nothing learnt from one series carries over to another:
    given other counts, ``predict`` searches them afresh. Rows are consecutive periods, whatever the index.

    >>> import gpuinar
    >>> GinarDetector().fit_predict(gpuinar.example("coal").to_frame()).tolist()
    [39]
    """

    def __init__(
        self,
        *,
        method: str = "hybrid",
        dispersion: str | float = "auto",
        min_order: int = 1,
        max_order: int = MAX_ORDER,
        n_changes: int | None = None,
        min_span: int | None = None,
        missing: str = "skip",
        seed: int = 0,
        ga: GASettings | None = None,
        device: str | None = None,
        precision: str = "float64",
    ) -> None:
        self.method = method
        self.dispersion = dispersion
        self.min_order = min_order
        self.max_order = max_order
        self.n_changes = n_changes
        self.min_span = min_span
        self.missing = missing
        self.seed = seed
        self.ga = ga
        self.device = device
        self.precision = precision

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.multivariate = False
        tags.input_tags.integer_only = tags.input_tags.positive_only = tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Search ``X``, of shape ``(n, 1)`` with NaN for a missing count. ``y`` is ignored."""
        counts, options = self._counts(X, reset=True), self.get_params()
        self.result_ = fit(counts, **options)
        self._counts_in, self._options_in = counts, options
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
        counts = self._counts(X, reset=False)
        is_known = np.array_equal(counts, self._counts_in, equal_nan=True)
        return self.result_ if is_known else fit(counts, **self._options_in)

    def _counts(self, X: Any, *, reset: bool) -> np.ndarray:
        table = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        if table.shape[1] != 1:
            raise DataError(f"X has {table.shape[1]} columns. Pass one, or use gpuinar.fit_many for all.")
        return table[:, 0].copy()
