"""The units of length and of time that coordinates are converted between."""

_PREFIXES = {
    ("k", "kilo"): 1e3, ("", ""): 1.0, ("d", "deci"): 0.1, ("c", "centi"): 1e-2, ("m", "milli"): 1e-3,
    ("u", "micro"): 1e-6, ("n", "nano"): 1e-9, ("p", "pico"): 1e-12,
}  # fmt: skip
_METRES = {
    name: size for (short, long), size in _PREFIXES.items() for name in (f"{short}m", f"{long}meter", f"{long}metre")
} | {"micron": 1e-6, "å": 1e-10, "angstrom": 1e-10, "ft": 0.3048, "feet": 0.3048, "inch": 0.0254, "mile": 1609.344}
_SECONDS = {name: size for (short, long), size in _PREFIXES.items() for name in (f"{short}s", f"{long}second")}
_SECONDS |= {"sec": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}


def _key(unit: str) -> str:
    key = unit.strip().replace("\\u00B5", "u").casefold().replace("\u03bc", "u")
    return key.removesuffix("s") if len(key) > 2 else key


def is_length(unit: str) -> bool:
    return _key(unit) in _METRES


def factor(unit: str, wanted: str) -> float | None:
    """Return how many of the `wanted` unit make one `unit`, or None if that is not known."""
    if _key(unit) == _key(wanted):
        return 1.0
    for sizes in (_METRES, _SECONDS):
        if _key(unit) in sizes and _key(wanted) in sizes:
            return sizes[_key(unit)] / sizes[_key(wanted)]
    return None
