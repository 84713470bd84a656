"""python -m tests.soak [KILLS [SEED]]: SIGKILL at random moments, then compare with undisturbed runs."""

import itertools
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.chaos import COMMANDS, Run, assert_matches, undisturbed


def main(count=50, seed=0):
    chance, kills, finished = random.Random(seed), Counter(), 0
    for job in itertools.cycle(COMMANDS):
        if kills.total() >= count:
            break
        with tempfile.TemporaryDirectory() as folder:
            store, code = Path(folder, "out.zarr"), None
            most = min(count, kills.total() + 9)  # or the first job would take them all
            while code != 0:
                with Run(job, store, workers=chance.choice([1, 2, 2])) as run:
                    victim = None
                    while victim != "driver" and not run.is_over and kills.total() < most:
                        run.wait_for_progress()
                        time.sleep(chance.uniform(0, 0.7))
                        victim = chance.choice(["worker", "workers", "driver"])
                        kills[job, victim] += run.kill(victim)
                    code = run.end()
                    assert code == 0 or (victim, code) == ("driver", -9), run.log.read_text()
            assert_matches(store, undisturbed(job))
            finished += 1
    print(f"{kills.total()} kills in {finished} jobs, all of which match an undisturbed run")
    for (job, victim), number in sorted(kills.items()):
        print(f"  {job}, {victim}: {number}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
