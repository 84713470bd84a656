"""What the usual names of columns and axes say about them."""

import re

from dot.geometry.names import composed
from dot.io.cells import Cell, is_number, text

INFINITIES = ("inf", "+inf", "infinity", "∞")
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "<na>", "--"}
TOTALS = ("total", "totals", "sum", "grand total", "all")
WEIGHTS = ("weight", "weights", "mass", "w")
ROW_NUMBERS = ("", "unnamed: 0", "#")

_LABEL = re.compile(r"(.*[ -])?(|#|id|no\.?|index|key|labels?|names?|samples?|files?|filename|class|group|subject)")
# Often a label, but a number under one of these may be a mass.
_PERHAPS_LABEL = re.compile(
    r"(.* )?(patient|participant|donor|animal|mouse|cell|well|plate|run|trial|rep|replicate|batch|site|station|plot|"
    r"country|region|state|city|species|gene|code|zip|number|nr|row|frame|case|record|timestamp|"
    r"(cell|sample|patient|subject|user|object|track)id)"
)
_TIME = re.compile(r"t|time|date|datetime|year|month|week|day|hour")
_PLACE = re.compile(
    r"x|wl|lambda|λ|nm|cm-1|wave ?(length|number)s?|raman shift|m/z|mz|ppm|freq(uency)?|energy|(2 ?)?theta|angle|"
    r"position|distance|depth|diameter|size|age|bin|bin cent(er|re)"
)
_AXES = {
    "x": r"((pos|position|centroid|cent(er|re)|location) )?x( (pos|position|centroid|coord|coordinate))?",
    "y": r"((pos|position|centroid|cent(er|re)|location) )?y( (pos|position|centroid|coord|coordinate))?",
    "z": r"((pos|position|centroid|cent(er|re)|location) )?z( (pos|position|centroid|coord|coordinate))?",
    "latitude": r"lat|latitude",
    "longitude": r"lon|long|lng|longitude",
}
_UNIT = re.compile(
    r"[\[(].*[\])]|units?|%|°[cf]?|deg(rees?)?|px|pixels?|a\.?u\.?|counts?|min|h|ppm|å|"
    r"[pnuμµmckg]?(m|g|s|l|v|hz|ev|mol|pa|da)(\^?-?[123²³])?(/\w+)?"
)
_SHEET_ERROR = re.compile(r"#(div/0!|value!|ref!|name\?|num!|null!|spill!|calc!)")


def folded(name: Cell) -> str:
    return " ".join(composed(text(name)).casefold().replace("_", " ").split())


def _bare(name: Cell) -> str:
    """Without a unit or a comment sign, and with CellID as two words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|\.(?=[A-Za-z])", " ", text(name))
    return folded(re.sub(r"^#\s*(?=\w)|\s*[\[(].*[\])]\s*$|[ _/](nm|um|µm|μm|mm|cm|km|px)$", "", spaced))


def is_word(cell: Cell) -> bool:
    name = folded(cell)
    return not (is_number(cell) or name in MISSING or name.lstrip("-") in INFINITIES or _SHEET_ERROR.fullmatch(name))


def is_unit(cell: Cell) -> bool:
    return is_dash(cell) or bool(_UNIT.fullmatch(folded(cell)))


def is_dash(cell: Cell) -> bool:
    return bool(re.fullmatch(r"[-\u2010-\u2015\u2212]+|/", text(cell)))


def is_label(name: Cell) -> bool:
    return folded(name) in ROW_NUMBERS or bool(_bare(name) and _LABEL.fullmatch(_bare(name)))


def is_time(name: Cell) -> bool:
    return bool(_TIME.fullmatch(_bare(name)))


def is_member(name: Cell) -> bool:
    """Whether it is a usual name for the dimension of an ensemble."""
    return bool(re.fullmatch(r"(ensemble )?members?( id)?|ens(emble)?|reali[sz]ations?|number|models?", _bare(name)))


def counts_measures(name: Cell) -> bool:
    """Whether a dimension of this name usually tells measures apart."""
    is_forecast = re.fullmatch(
        r"(.* )?(time|lead(time)?|step|init|season|forecast month|scenario|experiment)", _bare(name)
    )
    return not is_of_an_image(name) and (bool(is_forecast) or is_member(name) or may_be_label(name))


def is_of_an_image(name: Cell) -> bool:
    return axis_of(name) is not None or _bare(name) in ("row", "col", "column", "height", "width", "i", "j", "k")


def is_remark(name: Cell) -> bool:
    return bool(re.fullmatch(r"(.* )?(remark|comment|note|description|memo|annotation)s?", _bare(name)))


def is_channel(name: Cell) -> bool:
    return _bare(name) in ("band", "bands", "channel", "channels", "rgb", "rgba", "color", "colour")


def is_place(name: Cell) -> bool:
    """Whether numbers of this name say where bins lie on a line."""
    return is_time(name) or bool(_PLACE.fullmatch(_bare(name)))


def may_be_label(name: Cell) -> bool:
    return is_label(name) or is_time(name) or bool(_PERHAPS_LABEL.fullmatch(_bare(name)))


def axis_of(name: Cell) -> str | None:
    """x, y, z, latitude or longitude, if the name is one of their spellings."""
    bare = _bare(name)
    return next((axis for axis, pattern in _AXES.items() if re.fullmatch(pattern, bare)), None)


def coordinates_among(names: list[str]) -> list[int]:
    """The columns that make a table a list of points, in their usual order; none if there are not two."""
    short = [folded(name) for name in names if len(name) <= 2]
    if "uvwxy" in "".join(short) or sum(map(str.isdigit, short)) > 3:
        return []  # the end of an alphabet, or chromosomes
    found = {axis_of(name): column for column, name in enumerate(names)}
    for axes in (("x", "y", "z"), ("latitude", "longitude")):
        if axes[0] in found and axes[1] in found:
            return [found[axis] for axis in axes if axis in found]
    return []
