import numpy as np
import pytest
from scipy.optimize import minimize

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.segments.fitter.newton import nested_minima, newton_step

WIDTH = 7


def least(gradient, hessian, lowest, slack, order):
    """SciPy's minimum, with the lags after ``order`` at their lowest."""
    return minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        lowest,
        bounds=[(low, None if k <= order else low) for k, low in enumerate(lowest)],
        constraints={"type": "ineq", "fun": lambda d: slack - d[1:].sum()},
        method="SLSQP",
        options={"ftol": 1e-13},
    ).fun


@pytest.mark.parametrize("lanes", [2, 12], ids=["a CPU's pivots", "an accelerator's"])
def test_steps_and_nested_minima_are_scipys(lanes):
    rng, devices = np.random.default_rng(lanes), select_devices(None)
    rows = rng.normal(size=(lanes, WIDTH, 12))
    gradient, hessian = rng.normal(0, 4, (lanes, WIDTH)), rows @ rows.swapaxes(1, 2)
    problem = gradient, hessian, -0.1 * rng.random((lanes, WIDTH)), rng.uniform(0, 1, lanes)
    used = np.ones((lanes, WIDTH), bool)
    steps, solved = launch(newton_step, *problem, used, devices=devices)
    minima = launch(nested_minima, *problem, used, devices=devices)
    assert solved.all()
    for step, found, *own in zip(steps, minima, *problem, strict=True):
        expected = np.array([least(*own, order) for order in range(WIDTH)])
        assert own[0] @ step + step @ own[1] @ step / 2 == pytest.approx(expected[-1], abs=1e-7)
        np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-7)
