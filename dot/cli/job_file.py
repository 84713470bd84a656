"""A job as plain data, from flags or from a TOML file."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dot.cli.keys import PATH_KEYS, PLATFORMS, SECTIONS, Key
from dot.errors import InputError, require_choice, suggestion
from dot.io.locations import is_url
from dot.problems.options import JOBS

_NAMES = {int: "a whole number", float: "a number", str: "a string", bool: "true or false"}
_LISTS = {"paths": str, "names": str, "floats": float, "ints": int, "chunks": int, "weights": float, "flags": bool}


@dataclass
class JobFile:
    kind: str
    sections: dict[str, dict[str, Any]] = field(default_factory=dict)  # the platforms among them

    def __getitem__(self, section: str) -> dict[str, Any]:
        return self.sections.setdefault(section, {})

    def paths(self, *sections: str) -> list[str]:
        values = [value for section in sections for name, value in self[section].items() if name in PATH_KEYS]
        listed = (each for value in values for each in (value if isinstance(value, list) else [value]))
        return [each for each in listed if isinstance(each, str)]  # weights may be numbers


def _fits(value: Any, kind: type) -> bool:
    return type(value) is kind or (kind is float and type(value) is int)


def _checked(value: Any, key: Key, where: str, folder: Path) -> Any:
    def located(path: str) -> str:
        return path if is_url(path) or path.startswith("sample:") else str(folder / Path(path).expanduser())

    if isinstance(value, str) and key.kind in ("path", "weights", "support"):
        return located(value)
    if isinstance(value, dict) and key.kind == "chunks":
        return value
    if key.kind in _LISTS:
        values = value if isinstance(value, list) else [value]
        if values and all(_fits(each, _LISTS[key.kind]) for each in values):
            return [located(each) for each in values] if key.kind == "paths" else values
        raise InputError(f"{where}: expected {_NAMES[_LISTS[key.kind]]}, or a list of them, but got {value!r}.")
    if not _fits(value, kind := {"path": str, "support": int}.get(key.kind, key.kind)):
        raise InputError(f"{where}: expected {_NAMES[kind]}, but got {value!r}.")
    return value


def _section(table: Any, name: str, keys: Mapping[str, Key], kind: str, source: str, folder: Path) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{source}: expected [{name}] to be a section, but got {table!r}.")
    known = {key: about for key, about in keys.items() if kind in about.jobs}
    for key in table:
        if key not in known:
            hint = f"It does not apply to a {kind} job." if key in keys else _home(key, kind) or suggestion(key, known)
            raise InputError(f"{source}: unknown key {key!r} in [{name}]. {hint}")
    return {key: _checked(value, known[key], f"{source}, {name}.{key}", folder) for key, value in table.items()}


def _home(key: str, kind: str) -> str:
    homes = [name for name, keys in SECTIONS.items() if key in keys and kind in keys[key].jobs]
    return f"It belongs in [{homes[0]}]." if homes else ""


def from_tables(tables: dict[str, Any], source: str, folder: Path) -> JobFile:
    """Relative paths are taken from `folder`."""
    kind = tables.get("job")
    for name in tables:
        if name not in ("job", *SECTIONS):
            raise InputError(
                f"{source}: unknown key {name!r}. {_home(name, str(kind)) or suggestion(name, ['job', *SECTIONS])}"
            )
    if kind is None:
        raise InputError(f'{source}: the first line should name the job, as in job = "barycenter".')
    require_choice(f"job in {source}:", kind, (*JOBS, "scaling"))
    job = JobFile(kind)
    for name, keys in SECTIONS.items():
        table = tables.get(name, {})
        if name == "cluster" and isinstance(table, dict):
            for platform in set(table) & set(PLATFORMS):
                job.sections[platform] = _section(
                    table[platform], f"cluster.{platform}", PLATFORMS[platform], kind, source, folder
                )
            table = {key: value for key, value in table.items() if key not in PLATFORMS}
            keys = keys | {platform: Key(dict, "", (kind,)) for platform in PLATFORMS}  # for suggestions
        job.sections[name] = _section(table, name, keys, kind, source, folder)
    for needed in {"transport": ("a", "b"), "paired": ("a", "b"), "scaling": ()}.get(kind, ("measures",)):
        if needed not in job["input"]:
            raise InputError(f"{source}: a {kind} job needs {needed} in [input].")
    return job


def read_tables(path: str, changes: Sequence[str] = ()) -> dict[str, Any]:
    """The file's tables, after changes of the form ``section.key=value``."""
    try:
        data = Path(path).read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        tables = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path}, line {data[: error.start].count(10) + 1}: this is not UTF-8. Save the file as UTF-8."
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    for change in changes:
        name, has_value, text = change.partition("=")
        *sections, key = name.strip().split(".")
        table = tables
        for section in sections:
            table = table.setdefault(section, {}) if isinstance(table, dict) else None
        if not has_value or not isinstance(table, dict):
            raise InputError(f"Expected --set section.key=value, but got {change!r}.")
        try:
            table[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            table[key] = text
    return tables
