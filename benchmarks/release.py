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


def on_release(commit, module, *arguments):
    """What ``python -m module`` prints as JSON, with the package as it was at that commit."""
    root = Path(__file__).parents[1]
    folder = OUT / commit
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "dot").exists():
        archive = subprocess.run(["git", "archive", commit, "dot"], cwd=root, check=True, capture_output=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    return printed_by(module, *arguments, cwd=folder, env=os.environ | {"PYTHONPATH": str(root)})


def printed_by(module, *arguments, **options):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout)


def _described(run):
    return f"{run['seconds']:.3g} s, {run['passes']} passes" + ("" if run["converged"] else ", unfinished")


def compare(module, name, cap=None):
    """`name` is a key of the module's CALLS. The release gets `cap` seconds, and is left out without one."""
    ours = _measure(importlib.import_module(module).CALLS[name](), 600)
    text = _described(ours)
    if cap is not None:
        theirs = on_release(RELEASE, "benchmarks.release", module, name, cap)
        ratio = f"{'' if theirs['converged'] else 'over '}{theirs['seconds'] / ours['seconds']:.3g} times as fast"
        text += f"; {RELEASE}: {_described(theirs)}; {ratio}"
    say(name, text)
    return ours["seconds"]


if __name__ == "__main__":
    print(json.dumps(_measure(importlib.import_module(sys.argv[1]).CALLS[sys.argv[2]](), float(sys.argv[3]))))
