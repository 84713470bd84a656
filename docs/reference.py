"""python docs/reference.py: write api.md from the docstrings and the command's own help."""

import argparse
import ast
import importlib.util
import inspect
import re
from pathlib import Path

import dot
from dot.cli.keys import SECTIONS
from dot.cli.parser import build_parser
from dot.results.base import Bounded, Result, Transported

PAGE = Path(__file__).with_name("api.md")
JOBS = ("barycenter", "transport", "pairwise", "nearest")
GROUPS = {
    "Jobs": (*JOBS, "kmeans", "embed", "open"),
    "Spaces and inputs": (
        "Grid",
        "Points",
        "Matrix",
        "Globe",
        "Mesh",
        "Graph",
        "Cloud",
        "Minkowski",
        "read",
        "Collection",
    ),
    "Results": (
        "BarycenterResult",
        "TransportResult",
        "PairwiseResult",
        "NearestResult",
        "GroupsResult",
        "KMeansResult",
        "EmbeddingResult",
        "Status",
        "ExecutionPlan",
    ),
    "Errors": ("InputError", "JobError", "ConvergenceWarning"),
    "Regularisers": ("Regularizer", "GroupLasso"),
    "Scaling": ("scaling_study", "project_scaling"),
}


def prose(text):
    """Code in single backticks, and no sign that Markdown would take for a tag or for emphasis outside it."""
    parts = re.split(r"(`[^`]*`)", " ".join(text.replace("``", "`").split()))
    return "".join(part if part.startswith("`") else re.sub(r"([*<|])", r"\\\1", part) for part in parts)


def sections_of(docstring):
    first, *rest = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    return first, dict(zip(rest[::2], rest[1::2], strict=True))


def entries_of(body):
    """The entries of a section, each as a line of a list."""
    for entry in re.split(r"\n(?=\S)", body.strip()):
        head, _, text = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        yield f"- `{name}`" + f" ({prose(kind)})" * bool(kind) + f": {prose(text)}" * bool(text)


def described(docstring, left_out=()):
    first, sections = sections_of(docstring)
    blocks = [prose(paragraph) for paragraph in first.split("\n\n") if paragraph.strip()]
    for title, body in sections.items():
        if title == "Examples":
            blocks.append(f"```pycon\n{body.strip()}\n```")
        elif entries := [entry for entry in entries_of(body) if entry not in left_out]:
            blocks += [f"*{title}*", "\n".join(entries)]
    return blocks


def call_of(name, thing):
    signature = inspect.signature(thing)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    text = str(signature.replace(parameters=plain, return_annotation=signature.empty))
    return f"`{name}{re.sub(r'<[^>]*>', '...', text)}`"


def entry(name, thing, left_out=()):
    is_called = inspect.isfunction(thing) or ("__init__" in vars(thing) and not issubclass(thing, Result))
    is_called = is_called and not getattr(thing, "_is_protocol", False) and name not in ("Collection", "ExecutionPlan")
    blocks = [f"### {name}", call_of(name, thing)] if is_called else [f"### {name}"]
    blocks += described(thing.__doc__, left_out)
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        function = getattr(value, "fget", None) or getattr(value, "func", None) or getattr(value, "__func__", value)
        if not member.startswith("_") and inspect.isfunction(function) and function.__doc__:
            title = call_of(member, function) if function is value else f"`{member}`"
            blocks += [f"**{title}**", *described(function.__doc__)]
    return blocks


def shared_options():
    listed = [list(entries_of(sections_of(getattr(dot, job).__doc__)[1]["Parameters"])) for job in JOBS]
    everything = [each for entries in listed for each in entries]
    return [each for each in dict.fromkeys(everything) if everything.count(each) > 2]


def loss(library):
    """From its source, since it cannot be imported without its extra."""
    tree = ast.parse(Path(importlib.util.find_spec(f"dot.{library}").origin).read_text())
    (function,) = (node for node in tree.body if getattr(node, "name", "") == "transport_cost")
    return [f"### {library}.transport_cost", *described(ast.get_docstring(function))]


def estimators():
    tree = ast.parse(Path(importlib.util.find_spec("dot.sklearn").origin).read_text())
    public = [node for node in tree.body if getattr(node, "name", "").startswith("Wasserstein")]
    blocks = (block for node in public for block in (f"### {node.name}", *described(ast.get_docstring(node))))
    return [*described(ast.get_docstring(tree)), *blocks]


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    blocks = ["\n".join(f"- `dask-ot {each.dest}`: {each.help}." for each in commands._choices_actions)]
    blocks.append(f"{build_parser().epilog} SIGTERM gives 143, and a closed pipe 141.")
    blocks.append(
        "Each flag is also a key of a [job file](clusters.md#job-files), in the section that it stands under."
    )
    for section, keys in SECTIONS.items():
        rows = [
            f"| `{name}` | {prose(key.help)} | {'all' if set(JOBS) <= set(key.jobs) else ', '.join(key.jobs)} |"
            for name, key in keys.items()
        ]
        blocks += [f"### [{section}]", "\n".join(["| Key | Meaning | Jobs |", "|---|---|---|", *rows])]
    return blocks


def page():
    assert {name for names in GROUPS.values() for name in names} == set(dot.__all__) - {"optimize"}
    shared = shared_options()
    blocks = [
        "# The API",
        "These names, flags and keys keep working in later releases. Every other module, and every name that starts "
        "with `_`, is private. `make docs` writes this page from the docstrings.",
    ]
    for title, names in GROUPS.items():
        blocks.append(f"## {title}")
        if title == "Results":
            blocks += [block for base in (Result, Transported, Bounded) for block in entry(base.__name__, base)]
        blocks += [block for name in names for block in entry(name, getattr(dot, name), shared)]
        if title == "Jobs":
            blocks += ["### Options that the jobs share", "\n".join(shared)]
    blocks += ["## Losses", *loss("torch"), *loss("jax"), "## dot.sklearn", *estimators(), "## dot.optimize"]
    blocks += [block for name in dot.optimize.__all__ for block in entry(name, getattr(dot.optimize, name))]
    return "\n\n".join([*blocks, "## The command", *flags()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
