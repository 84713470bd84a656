"""Every phase of every job heeds max_time and Ctrl-C. The cost function is the clock, so load cannot fail these."""

import _thread
import signal
import time

import numpy as np
import pytest

import dot
from dot.execution import driver
from dot.solvers.bounds import rounding
from dot.solvers.network import routing

POINTS = np.random.default_rng(0).random((40_000, 2))
MEASURES = np.random.default_rng(1).random((3, len(POINTS)))
JOBS = {
    "transport": lambda space, **options: dot.transport(*MEASURES[:2], space, **options),
    "barycenter": lambda space, **options: dot.barycenter(MEASURES, space, **options),
    "pairwise": lambda space, **options: dot.pairwise(MEASURES, space, **options),
    "nearest": lambda space, **options: dot.nearest(MEASURES, space, k=1, **options),
}


class Slow:
    """Reading all costs takes thousands of calls."""

    def __init__(self, interrupt_at=None):
        self.calls = 0
        self.interrupt_at = interrupt_at

    def __call__(self, x, y):
        self.calls += 1
        if self.calls == self.interrupt_at:
            _thread.interrupt_main()
        time.sleep(0.05)
        return np.abs(x[:, :1] - y[:, 0])


@pytest.mark.parametrize("job", JOBS)
def test_max_time_stops_the_reading_of_the_costs(job, tmp_path):
    with pytest.warns(dot.ConvergenceWarning):
        result = JOBS[job](dot.Points(POINTS, cost=(cost := Slow())), max_time=0.2, store=tmp_path / "out")
    assert cost.calls < 200 and not result.converged and not np.any(result.cost < np.inf)
    assert "status" in repr(result) and not (tmp_path / "out").exists()


@pytest.fixture
def keyboard():
    """A shell starts a background job with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("job", JOBS)
def test_ctrl_c_stops_it_too(job, keyboard):
    with pytest.raises(KeyboardInterrupt):
        JOBS[job](dot.Points(POINTS, cost=(cost := Slow(interrupt_at=5))))
    assert cost.calls < 200


def test_a_pass_over_the_globe_is_given_up_with_bounds_that_hold(tmp_path):
    places = np.stack(np.meshgrid(np.linspace(-90, 90, 481), np.arange(960) * 0.375, indexing="ij"), -1).reshape(-1, 2)
    fields = np.random.default_rng(0).random((3, len(places)))
    reports = []
    space = dot.Points(places, cost="sqgreatcircle")
    with pytest.warns(dot.ConvergenceWarning, match="max_time"):
        result = dot.barycenter(fields, space, max_time=0.5, progress=reports.append, store=tmp_path)
    assert result.status == dot.Status.MAX_TIME and reports
    assert 0 <= result.lower <= result.cost <= (np.pi * 6372) ** 2 and result.barycenter.sum() == pytest.approx(1)


def test_a_long_phase_says_that_it_is_running(capsys):
    with pytest.warns(dot.ConvergenceWarning):
        JOBS["transport"](dot.Points(POINTS, cost=Slow()), max_time=2.5, progress=True)
    assert "reading the measures and costs" in capsys.readouterr().err


def test_a_job_that_is_out_of_time_bounds_its_plan_without_the_simplex(monkeypatch):
    """The missing mass has far to go, so it is routed if there is time. On many bins that outlasts the grace."""
    rng = np.random.default_rng(0)
    a, b = (dot.Cloud(rng.random((6000, 2)) + [[0, 0], [100, 0]] * 3000) for _ in range(2))
    routed = []

    def route(problem, *rest):
        routed.append(problem.operator.shape)
        return routing.route(problem, *rest)

    exact = dot.transport(a, b, rtol=1e-8).cost
    monkeypatch.setattr(rounding, "route", route)
    with pytest.warns(dot.ConvergenceWarning, match="max_iter"):
        dot.transport(a, b, reg=1e-3, max_iter=1)
    assert (6000, 6000) in routed
    routed.clear()
    monkeypatch.setattr(driver, "_BOUND_PASSES", 1e30)  # as if each pass took an age
    with pytest.warns(dot.ConvergenceWarning, match="max_time"):
        late = dot.transport(a, b, reg=1e-3, max_time=1000)
    assert (6000, 6000) not in routed
    assert 0 < late.lower <= exact <= late.cost < 100**2 / 2
