"""The monitor's peers: farringtonFlexible, from R's surveillance, and FOCuS, from changepoint_online."""

import hashlib
import subprocess
from pathlib import Path

import numpy as np
from monitor_series import SINCE, WEEKS

_WARM_UP = 32


def farrington(counts: np.ndarray, folder: Path) -> tuple[np.ndarray, float]:
    """The p-value of each watched week, and the seconds a series. The folder keeps them for the next run."""
    folder.mkdir(parents=True, exist_ok=True)
    stem = hashlib.sha256(counts.astype(np.int64).tobytes()).hexdigest()[:12]
    given, found = folder / f"{stem}-counts.csv", folder / f"{stem}-farrington.csv"
    if not found.exists():
        np.savetxt(given, counts, fmt="%d", delimiter=",")
        script = Path(__file__).with_name("monitor_farrington.R")
        subprocess.run(["Rscript", script, given, str(SINCE), found], check=True)
    table = np.genfromtxt(found, delimiter=",")
    return np.nan_to_num(table[:, 1:], nan=1), float(table[:, 0].mean())


def residuals(counts: np.ndarray, year: float) -> np.ndarray:
    """Anscombe residuals from a quasi-Poisson regression on the history, since FOCuS knows no seasons."""
    import statsmodels.api as sm

    time, end = np.arange(WEEKS), SINCE - _WARM_UP
    waves = [wave(2 * np.pi * j * time / year) for j in (1, 2) for wave in (np.cos, np.sin)]
    columns = np.column_stack([np.ones(WEEKS), time / WEEKS, *waves])
    fitted = sm.GLM(counts[:end], columns[:end], sm.families.Poisson()).fit(scale="X2")
    means = fitted.predict(columns[end:])
    spread = np.sqrt(fitted.scale)
    # The last term takes out the bias of the power.
    return 1.5 * (counts[end:] ** (2 / 3) - means ** (2 / 3)) / means ** (1 / 6) / spread + spread / (
        6 * np.sqrt(means)
    )


def focus(scores: np.ndarray, threshold: float) -> np.ndarray:
    """The alarms of the watched weeks. It starts afresh after each, which lets it use a lower threshold."""
    from changepoint_online import Focus, Gaussian

    alarms, detector = [], Focus(Gaussian(loc=0), side="right")
    for score in scores.tolist():
        detector.update(score)
        alarms.append(detector.statistic() >= threshold)
        if alarms[-1]:
            detector = Focus(Gaussian(loc=0), side="right")
    return np.array(alarms[_WARM_UP:])
