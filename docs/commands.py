"""The directive `commands`: the reference of the command line, from its own parser."""

import argparse
import re

from sphinx.util.docutils import SphinxDirective

from dot.cli.keys import JOBS, SECTIONS
from dot.cli.parser import build_parser


def _plain(text):
    """With no sign that Markdown would take for a tag, a cell or emphasis."""
    return re.sub(r"([*<|_])", r"\\\1", text)


def _markdown():
    parser = build_parser()
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    yield "\n".join(f"- `dask-ot {each.dest}`: {_plain(each.help)}." for each in commands._choices_actions)
    yield f"{parser.epilog} SIGTERM gives 143, and a closed pipe 141."
    for section, keys in SECTIONS.items():
        rows = [
            f"| `{name}` | {_plain(key.help)} | {'all' if set(JOBS) <= set(key.jobs) else ', '.join(key.jobs)} |"
            for name, key in keys.items()
        ]
        yield "\n".join([f"| Key in `[{section}]` | Meaning | Jobs |", "|---|---|---|", *rows])


class Commands(SphinxDirective):
    def run(self):
        return self.parse_text_to_nodes("\n\n".join(_markdown()))


def setup(app):
    app.add_directive("commands", Commands)
    return {"parallel_read_safe": True}
