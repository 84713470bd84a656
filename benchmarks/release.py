"""The same call with today's code and with the first release, which comes from git and runs in a process of its own."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.common import OUT, say, timed

RELEASE = "d5ae077"


def _measure(call, cap):
    call(max_time=0.2)  # compiles
    seconds, result = timed(lambda: call(max_time=cap))
    return {"seconds": seconds, "passes": int(result.iterations), "converged": bool(result.converged)}


def _on_release(module, name, cap):
    root = Path(__file__).parents[1]
    folder = OUT / RELEASE
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "dot").exists():
        archive = subprocess.run(["git", "archive", RELEASE, "dot"], cwd=root, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    command = [sys.executable, "-m", "benchmarks.release", module, name, str(cap)]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(root)}, check=True, stdout=-1)
    return json.loads(done.stdout)


def _described(run):
    return f"{run['seconds']:.3g} s, {run['passes']} passes" + ("" if run["converged"] else ", unfinished")


def compare(module, name, cap=None):
    """`name` is a key of the module's CALLS. The release gets `cap` seconds, and is left out without one."""
    ours = _measure(importlib.import_module(module).CALLS[name](), 600)
    text = _described(ours)
    if cap is not None:
        theirs = _on_release(module, name, cap)
        ratio = f"{'' if theirs['converged'] else 'over '}{theirs['seconds'] / ours['seconds']:.3g} times as fast"
        text += f"; {RELEASE}: {_described(theirs)}; {ratio}"
    say(name, text)
    return ours["seconds"]


if __name__ == "__main__":
    print(json.dumps(_measure(importlib.import_module(sys.argv[1]).CALLS[sys.argv[2]](), float(sys.argv[3]))))
