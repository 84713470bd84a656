import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import dot
from dot.cli.keys import METHODS
from dot.solvers import select

RINGS = ("sample:rings", "--resize", 12)


def test_barycenter_writes_its_store_and_picture_and_show_reads_them(cli):
    code, out, err = cli(
        "barycenter",
        *RINGS,
        "--count",
        3,
        "--weights",
        "1,2,3",
        "--spacing",
        "0.5,2",
        "-o",
        "out.zarr",
        "--plot",
        "a/out.png",
    )
    expected = dot.barycenter(
        dot.read("sample:rings", resize=12, count=3), dot.Grid((12, 12), (0.5, 2)), weights=[1, 2, 3]
    )
    assert code == 0 and "3 generated rings" in out and "iteration" in err and Path("a/out.png").exists()
    code, out, _ = cli("show", "out.zarr", "--json", "--export", "q.npy")
    assert code == 0 and json.loads(out)["cost"] == expected.cost and json.loads(out)["finished"]
    np.testing.assert_array_equal(np.load("q.npy"), expected.barycenter)
    assert dot.read("out.zarr").load().shape == (1, 12, 12)


def test_transport_with_a_matrix_and_its_plan(cli):
    Path("a.csv").write_text("1,1\n")
    np.save("b.npy", [1, 1])
    Path("cost.csv").write_text("from,p,q\np,-1,5\nq,4,2\n")
    arguments = "transport", "a.csv", "b.npy", "--matrix", "cost.csv", "--plan", "plan.zarr", "--json"
    code, out, _ = cli(*arguments)
    assert code == 0 and json.loads(out)["cost"] == pytest.approx(0.5)
    np.testing.assert_allclose(zarr.open_array("plan.zarr")[:], np.eye(2) / 2)
    assert cli(*arguments)[0] == 2 and cli(*arguments, "--overwrite")[0] == 0


def test_pairwise_from_a_table_to_a_table(cli):
    Path("in.csv").write_text("name;a;b;c\n=cmd;1;0;0\nq;0;0;0,5\n")
    code, out, err = cli("pairwise", "in.csv", "--csv", "out.csv", "--cost", "cityblock", "--others", "in.csv#1")
    assert code == 0 and "semicolons" in out and "decimal commas" in out and "2/2 pairs" in err and "left" in err
    header, first, _ = Path("out.csv").read_text().splitlines()
    assert header == '"cost","q"' and first.startswith('"\'=cmd",2.0')


def test_a_barycenter_of_clouds(cli):
    Path("clouds.csv").write_text("who,x\na,0\na,2\nb,4\nb,6\n")
    np.save("support.npy", np.arange(7))
    Path("weights.csv").write_text("1\n3\n")
    assert (
        cli(
            "barycenter",
            "clouds.csv",
            "--group",
            "who",
            "--support",
            "support.npy",
            "--weights",
            "weights.csv",
            "--rtol",
            0.01,
            "-o",
            "out",
        )[0]
        == 0
    )
    assert dot.open("out").barycenter[[3, 5]] == pytest.approx([0.5, 0.5], abs=0.02)


def test_stopping_short_exits_3_and_more_iterations_go_on(cli):
    code, out, err = cli("barycenter", *RINGS, "-o", "out.zarr", "--max-iter", 2, "--json")
    assert (code, json.loads(out)["status"]) == (3, "max_iter") and "raise it" in err
    assert cli("barycenter", *RINGS, "-o", "out.zarr")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("barycenter", "nothing.npy"), "no file or folder"),
        (("barycenter", "sample:ring"), "Did you mean 'rings'"),
        (("barycenter", *RINGS, "--reg", -1), "above 0"),
        (("barycenter", *RINGS, "--reg", "x"), "invalid float"),
        (("barycenter", *RINGS, "--plot", "out.doc"), "ends in"),
        (("barycenter", *RINGS, "--plot", "/proc/out.png"), "Cannot write"),
        (("barycenter", *RINGS, "--weights", "1,2"), "8 weights"),
        (("barycenter", *RINGS, "--workers", 0), "at least one worker"),
        (("barycenter", *RINGS, "--memory-limit", "1kB"), "cannot fit"),
        (("pairwise", *RINGS, "--workers", 1, "--scheduler", "tcp://127.0.0.1:1"), "either scheduler"),
        (("pairwise", *RINGS, "--spacing", 1, "--matrix", "m.npy"), "does not go with"),
        (("pairwise", *RINGS, "--csv", "out.zarr"), "another output"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(arguments, message, cli):
    code, _, err = cli(*arguments, "-o", "out.zarr")
    assert code == 2 and message in err and not os.listdir()


def test_dry_run_prints_the_plan_and_does_nothing(cli):
    for arguments in (("barycenter", *RINGS), ("pairwise", *RINGS), ("transport", "sample:rings", "sample:rings")):
        code, out, _ = cli(*arguments, "-o", "out.zarr", "--dry-run")
        assert (
            code == 0
            and all(word in out for word in ("chunk", "memory per worker", "work per pass"))
            and not os.listdir()
        )


def test_a_running_scheduler_and_doctor(cli, client):
    assert cli("pairwise", *RINGS, "--scheduler", client.scheduler.address, "-o", "out.zarr")[0] == 0
    code, out, _ = cli("doctor", "--scheduler", client.scheduler.address, "--json")
    report = json.loads(out)
    assert (
        code == 0 and report["checks"]["cpu"] == "ok" and [worker["threads"] for worker in report["workers"]] == [1, 1]
    )


def test_help_imports_nothing_heavy(python):
    script = "import sys; from dot.cli import main; main.build_parser().format_help(); print(*sys.modules)"
    assert not {"numpy", "dask", "numba", "zarr"} & set(python("-c", script).split())


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "dot", "pairwise", "sample:rings", "--resize", "8"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # at the end of a terminal's output
            while True:
                shown += os.read(ours, 4096)
    assert "━" in shown.decode() and "28/28 pairs" in shown.decode()


def test_a_small_matrix_is_printed_and_a_lost_one_is_announced(cli):
    Path("a.csv").write_text("name,a,b,c\np,1,0,0\nq,0,0,1\n")
    assert [line.split() for line in cli("pairwise", "a.csv")[1].splitlines()[-3:]] == [
        ["cost", "p", "q"],
        ["p", "0", "4"],
        ["q", "4", "0"],
    ]
    np.save("many.npy", np.eye(13))
    out = cli("pairwise", "many.npy")[1]
    assert out.index("will not be kept") < out.index("converged")
    assert "will not be kept" not in cli("pairwise", "many.npy", "-o", "out.csv")[1]
    assert Path("out.csv").read_text().startswith('"cost"')


def test_the_help_lists_the_methods():
    for job, table in (("transport", select.TRANSPORT), ("barycenter", select.BARYCENTER)):
        assert ("auto", *METHODS[job].split()) == select.methods(table)


def test_a_gap_that_reg_leaves_is_explained(cli):
    arguments = ["barycenter", "sample:rings", "--count", "2", "--resize", "12"]
    assert "Ask for rtol instead" in cli(*arguments)[1]
    assert "Ask for rtol instead" not in cli(*arguments, "--rtol", "0.05")[1]
