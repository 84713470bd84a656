"""How files are to be read."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dot.errors import InputError, require_choice, shown, suggestion
from dot.geometry.names import composed


class Unclear(InputError):
    """The one rule of all readers: where two readings are plausible and differ in result, refuse and name the flag."""

    def __init__(self, where: str, whether: str = "", flags: str = "") -> None:
        # With one argument, it is the whole message, as when the error comes back from a worker.
        super().__init__(f"{where}: it is unclear whether {whether}. Say which with {flags}." if whether else where)


@dataclass(frozen=True)
class Reading:
    """See `dot.read`."""

    form: str | None = None
    variable: str | None = None
    invert: bool = False
    resize: int | Sequence[int] | None = None
    count: int | None = None
    digit: int | None = None
    header: bool | None = None
    label: str | None = None
    columns: Sequence[str] | None = None
    features: Sequence[str] | None = None
    group: str | None = None  # several columns of an AnnData are joined by commas
    components: int | None = None
    weight: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    places: bool = False
    missing: str | None = None
    along: str | int | None = None
    channel: int | None = None
    groups: str | None = None  # a column that is set aside, for a job with `groups`
    is_for_shapes: bool = False  # the clouds are the points of shapes, followed by their features
    keeps_colours: bool = False  # of pictures, for a job with `channels`

    def __post_init__(self) -> None:
        if self.form is not None:
            require_choice("form", self.form, ("stack", "single", "cloud", "columns", "shape", "distances"))
        if self.features is not None and self.form != "shape" and not self.is_for_shapes:
            raise InputError("The option features names columns of the points of shapes, so it needs the form 'shape'.")
        if self.missing is not None:
            require_choice("missing", self.missing, ("error", "zero"))
        if self.along is not None and self.form not in (None, "stack"):
            raise InputError(f"The option along is for a stack of measures, not for the form {self.form!r}.")
        if self.decimal is not None:
            require_choice("decimal mark", self.decimal, (".", ","))
        for name, value in (("count", self.count), ("components", self.components)):
            if value is not None and not (isinstance(value, int) and value >= 1):
                raise InputError(f"Expected {name} to be a whole number of at least 1, but got {value!r}.")
        if isinstance(self.features, str):
            object.__setattr__(self, "features", [self.features])
        if isinstance(self.group, list | tuple):
            object.__setattr__(self, "group", ",".join(map(str, self.group)))

    def allow_only(self, source: str, *names: str) -> None:
        """An option that does not apply to a kind of file is an error, not ignored."""
        for name, value in vars(self).items():
            if (
                name not in (*names, "resize", "count", "missing", "groups", "keeps_colours", "is_for_shapes")
                and value is not None
                and (value is not False or name == "header")
            ):
                raise InputError(f"The option {name} (--{name}) does not apply to {shown(source)}.")


def choose(names: Sequence[str], wanted: str | None, path: str, what: str) -> str:
    """One of the arrays or sheets in a file."""
    if not names:
        raise InputError(f"{shown(path)} holds no {what}.")
    if wanted is None and len(names) > 1:
        raise InputError(f"{shown(path)} holds more than one {what}: {', '.join(names)}. Name one with --variable.")
    wanted = wanted and next((name for name in names if composed(name) == composed(wanted)), wanted)
    if wanted is not None and wanted not in names:
        raise InputError(f"{shown(path)} has no {what} {wanted!r}. {suggestion(wanted, names)}")
    return wanted or names[0]


@contextlib.contextmanager
def parsing(path: str, extra: str = "formats") -> Iterator[None]:
    """Parsers fail on a bad file in ways of their own. Each becomes an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {shown(path)} needs {error.name or error}: install dask-ot with the extra [{extra}]."
        ) from None
    except Exception as error:
        raise InputError(f"Cannot read {shown(path)}: {shown(error) or type(error).__name__}") from error
