import os
import signal

import pytest

import dot
from tests.chaos import COMMANDS, Run, assert_matches, undisturbed


@pytest.mark.slow
@pytest.mark.parametrize("job", COMMANDS)
def test_a_job_survives_its_workers_and_its_driver(job, tmp_path):
    store = tmp_path / "out.zarr"
    with Run(job, store) as run:
        for victim in ("worker", "workers"):
            run.wait_for_progress()
            assert run.kill(victim), run.log.read_text()
        run.wait_for_progress()
        run.wait_for_a_write()
        assert run.kill("driver"), run.log.read_text()
    assert not dot.open(store).converged
    with Run(job, store, workers=1) as run:
        assert run.end() == 0, run.log.read_text()
    assert_matches(store, undisturbed(job))


@pytest.mark.parametrize(
    ("job", "number"), [("barycenter", signal.SIGINT), ("transport", signal.SIGTERM), ("pairwise", signal.SIGINT)]
)
@pytest.mark.slow
def test_a_signal_to_the_whole_group_saves_first(job, number, tmp_path):
    store = tmp_path / "out.zarr"
    with Run(job, store) as run:
        run.wait_for_progress()
        if job == "barycenter":
            with pytest.raises(dot.InputError, match="in use by another job"):
                dot.pairwise([[1, 2]], store=store, overwrite=True)
        os.killpg(run.driver.pid, number)
        assert run.end() == 128 + number
    assert "Traceback" not in run.log.read_text()
    result = dot.open(store)
    assert not result.converged and result.iterations > 0
    assert job == "pairwise" or result.status == dot.Status.INTERRUPTED
