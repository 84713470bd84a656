"""python -m tests.soak [FAULTS [SEED]]: disturb jobs at random moments, then compare with undisturbed runs."""

import contextlib
import itertools
import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import psutil

from dot.execution.workers.launch import local_client
from tests.chaos import COMMANDS, LARGE, Run, assert_matches, undisturbed, wait_until

FAULTS = (
    "kill a worker",
    "kill all workers",
    "kill the driver",
    "retire a worker",
    "pause a worker",
    "add or remove a worker",
)


def retire(dask_worker):
    dask_worker.loop.add_callback(dask_worker.close_gracefully, restart=True)


def disturb(fault, run, client, chance):
    cluster = client.cluster
    wait_until(lambda: len(client.nthreads()) == len(cluster.workers))
    processes = client.run(os.getpid)
    victims = chance.sample(sorted(processes), len(processes) if fault == "kill all workers" else 1)
    if run.is_over:
        return False
    if fault == "kill the driver":
        return run.kill("driver")
    if fault == "add or remove a worker":
        cluster.scale(count := 5 - len(cluster.workers))
        # Dask can hang if a worker dies while it is being closed.
        wait_until(lambda: len(client.nthreads()) == len(cluster.workers) == count)
        return True
    if fault == "pause a worker":
        process = psutil.Process(processes[victims[0]])
        process.suspend()
        time.sleep(chance.uniform(0, 2))
        process.resume()
        return True
    if fault == "retire a worker":
        client.run(retire, workers=victims)
    else:
        for address in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(processes[address]).kill()
    wait_until(lambda: not set(victims) & set(client.nthreads()))
    return True


@contextlib.contextmanager
def explained(client, fault):
    try:
        yield
    except AssertionError as error:
        nannies = {name: (nanny.status.name, nanny.pid) for name, nanny in client.cluster.workers.items()}
        workers = {worker.name: worker.status.name for worker in client.cluster.scheduler.workers.values()}
        error.add_note(f"After {fault!r}, the nannies are {nannies} and the workers {workers}.")
        raise


def main(count=300, seed=0):
    chance = random.Random(seed)
    faults = Counter()
    finished = 0
    with local_client(2, 1, "400MB") as client:
        for job in itertools.cycle(LARGE | COMMANDS):
            if faults.total() >= count:
                break
            with tempfile.TemporaryDirectory() as folder:
                store = Path(folder, "out.zarr")
                code = None
                most = min(count, faults.total() + 20)  # or the first job would take them all
                while code != 0:
                    with Run(job, store, scheduler=client.scheduler.address) as run:
                        fault = None
                        while fault != "kill the driver" and not run.is_over and faults.total() < most:
                            with explained(client, fault):
                                run.wait_for_progress()
                            time.sleep(chance.uniform(0, 0.3))
                            fault = chance.choice(FAULTS)
                            with explained(client, fault):
                                faults[job, fault] += disturb(fault, run, client, chance)
                        code = run.end()
                        assert code == 0 or (fault, code) == ("kill the driver", -9), run.log.read_text()
                assert "Traceback" not in run.log.read_text(), run.log.read_text()
                assert_matches(store, undisturbed(job))
                finished += 1
                print(f"{job}: matches, after {faults.total()} faults so far", flush=True)
    print(f"{faults.total()} faults in {finished} jobs, all of which match an undisturbed run")
    for (job, fault), number in sorted(faults.items()):
        print(f"  {job}, {fault}: {number}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
