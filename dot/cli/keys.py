"""The flags of the command, which are also the keys of a job file. Those of the shared options are derived."""

from typing import Any, NamedTuple

from dot.problems.options import COMPOSITE, DECLARATIONS, JOBS, PLANNED

# Spelt out, so that --help need not import the solvers. A test holds them equal.
_OF_TRANSPORT = "sinkhorn greenkhorn aam aam-backtracking fgm apdagd apdamd prox-sinkhorn exact"
METHODS = dict.fromkeys(PLANNED, _OF_TRANSPORT) | {"barycenter": "ibp aam aam-backtracking prox-ibp"}


class Key(NamedTuple):
    """`kind` is a type, or "path", "paths", "floats", "ints", "names", "flags", "weights", "support" or "chunks"."""

    kind: Any
    help: str
    jobs: tuple[str, ...] = JOBS


_BARYCENTER = ("barycenter",)
_TRANSPORT = ("transport",)
_PAIRWISE = ("pairwise",)
_PAIRED = ("paired",)
_NEAREST = ("nearest",)
_MANY = _BARYCENTER + _PAIRWISE + _NEAREST + COMPOSITE
_SCALING = ("scaling",)
_ALL = (*JOBS, "scaling")
_NOT_STUDIED = (
    "groups",
    "dim",
    "core_dims",
    "rescale",
    "signed",
    "channels",
    "masses",
    "device",
    "max_iter",
    "max_time",
    "recipe",
    "prox_weight",
)

POSITIONAL = ("measures", "a", "b")
_OWN: dict[str, dict[str, Key]] = {
    "input": {
        "measures": Key("paths", "files, folders, patterns, sample:rings, sample:clouds or sample:mnist", _MANY),
        "a": Key("path", "the first side; FILE#3 is number 3 of a stack", _TRANSPORT + _PAIRED),
        "b": Key("path", "the second side", _TRANSPORT + _PAIRED),
        "others": Key("paths", "compare with these, not with each other (may be repeated)", _PAIRWISE + _NEAREST),
        "weights": Key(
            "weights", "one per measure, as 1,3 or in a file; with several rows, a barycenter for each", _BARYCENTER
        ),
        "groups": Key(str, "a barycenter for each label in this column or coordinate", _BARYCENTER),
        "dim": Key(
            "names",
            "the dimensions that count the measures, such as member; the others are kept",
            _BARYCENTER + _PAIRWISE,
        ),
        "core_dims": Key("names", "the dimensions of the bins, such as row,col", _BARYCENTER + _PAIRWISE + _PAIRED),
        "reference": Key("path", "an earlier embedding's store, or a measure; by default the barycenter", ("embed",)),
        "count": Key(int, "take the first N measures", _MANY + _PAIRED),
        "digit": Key(int, "of sample:mnist, take only this digit"),
        "form": Key(
            str,
            "what a file holds: stack, single, cloud, or columns for a measure in each column; for shapes, "
            "shape (their points) or distances",
        ),
        "variable": Key(str, "the array, variable, sheet or structure, where a file has several"),
        "invert": Key(bool, "for images of dark ink on white"),
        "resize": Key("ints", "bring each measure to this shape, as 64 or 64x48"),
        "header": Key(bool, "whether a table's first row names its columns"),
        "label": Key(str, "the column of labels, by name or number; or none"),
        "columns": Key("names", "the columns of masses or coordinates, as x,y"),
        "features": Key(
            "names", "with --form shape, the columns that are features of the points", _TRANSPORT + _PAIRWISE + _NEAREST
        ),
        "group": Key("names", "the column that says which cloud a point belongs to; of an h5ad, also several"),
        "components": Key(int, "take only the leading N components of an h5ad's embedding"),
        "weight": Key(str, "the column of the points' weights; or none"),
        "decimal": Key(str, "a table's decimal mark, . or ,"),
        "encoding": Key(str, "a table's text encoding"),
        "places": Key(bool, "take a table's header as the places of its bins"),
        "missing": Key(str, "zero: an empty cell, a NaN or a fill value has no mass; or error (default)"),
        "along": Key(str, "the axis that counts the measures, by name or by number from 0"),
        "channel": Key(int, "the band of a TIFF to take, from 0"),
    },
    "space": {
        "masses": Key(str, "of the free points: equal (default) or free", _BARYCENTER),
        "periodic": Key("flags", "which axes of the grid are circles: true, or one per axis as false,true"),
        "spacing": Key("floats", "the grid's step: one number, or one per axis as 1,1,2.5"),
        "points": Key("path", "a file with the coordinates of the bins"),
        "matrix": Key("path", "a file with the cost matrix"),
        "globe": Key(bool, "the axes are latitudes and longitudes; costs are sqgreatcircle or greatcircle, in km"),
        "mesh": Key("path", "a surface, with a bin at each vertex; costs are sqgeodesic or geodesic"),
        "graph": Key("path", "a table of edges (node, node, length), or a sparse .npz; costs as on a mesh"),
        "mask": Key("path", "of a grid or globe: mass goes around its zeros and NaN; if it is an input, only its NaN"),
        "support": Key(
            "support", "for a barycenter of clouds: a number of free points, or a file of fixed ones", _BARYCENTER
        ),
    },
    "solver": {
        "mass": Key(float, "move only this much mass", _TRANSPORT + _PAIRWISE + _PAIRED),
        "rescale": Key(bool, "give the barycenter the mean mass of the measures, in their units", _BARYCENTER),
        "k": Key(int, "how many neighbours, or clusters", (*_NEAREST, "kmeans")),
        "seed": Key(int, "of the first centres", ("kmeans",)),
        "regularizer": Key(str, "entropy (default) or l2", _TRANSPORT),
    },
    "sweep": {
        "measures": Key("ints", "the numbers of measures to try", _SCALING),
        "sides": Key("ints", "the sides of the square grids to try", _SCALING),
        "workers": Key("ints", "the numbers of workers to try", _SCALING),
        "threads": Key("ints", "the numbers of threads on each worker to try", _SCALING),
        "devices": Key("names", "the devices to try: cpu and gpu", _SCALING),
        "passes": Key(int, "passes to time for each", _SCALING),
    },
    "output": {
        "plot": Key("path", "write a picture: .png, .pdf or .svg"),
        "csv": Key(
            "path",
            "write the matrix of costs, or of divergences, with its labels; or the neighbours, clusters or vectors",
            _PAIRWISE + _PAIRED + _NEAREST + COMPOSITE,
        ),
        "export": Key(
            "path",
            "write the main array as .npy, .csv, .png or .tif, or the result as .nc; a barycenter also as .nii, .gii "
            "or .mgz; the frames of a transport as .gif",
        ),
        "extend": Key(bool, "add the new measures, which come last, to the store", _PAIRWISE),
        "transitions": Key(str, "print the mass that goes between the labels in this column of an h5ad", _TRANSPORT),
        "plan": Key("path", "write the plan as a new Zarr array", _TRANSPORT),
    },
    "cluster": {
        "workers": Key(int, "start this many worker processes here", _ALL),
        "threads": Key(int, "threads per worker", _ALL),
        "scheduler": Key(str, "the address of a running Dask scheduler", _ALL),
    },
}


def _of_options(section: str) -> dict[str, Key]:
    """Return the keys of the options that are declared for a section. The help is the first sentence of each."""
    keys = {}
    for name, declared in DECLARATIONS.items():
        if declared.section == section:
            sentence = declared.text.partition(". ")[0].removesuffix(".").replace("`", "")
            keys[name] = Key(declared.kind, sentence[0].lower() + sentence[1:], declared.jobs)
    return keys


def _for_studies(section: str, name: str, key: Key) -> Key:
    """A scaling study takes the keys that describe one barycenter."""
    is_taken = section in ("input", "space", "solver") and "barycenter" in key.jobs and name not in _NOT_STUDIED
    return key._replace(jobs=(*key.jobs, "scaling")) if is_taken else key


SECTIONS = {
    section: {name: _for_studies(section, name, key) for name, key in (_of_options(section) | keys).items()}
    for section, keys in _OWN.items()
}
PATH_KEYS = {
    name
    for keys in SECTIONS.values()
    for name, key in keys.items()
    if key.kind in ("path", "paths", "weights", "support")
}

_SHARED = {
    "workers": Key(int, "worker jobs, or pods", _ALL),
    "cores": Key(int, "cores per worker", _ALL),
    "memory": Key(str, "memory per worker", _ALL),
    "gpus": Key(int, "GPUs per worker", _ALL),
    "driver_memory": Key(str, "memory of the driver and its scheduler", _ALL),
    "tls": Key(bool, "encrypt and authenticate the cluster's connections", _ALL),
}
PLATFORMS: dict[str, dict[str, Key]] = {
    "slurm": _SHARED
    | {
        "walltime": Key(str, "of a worker job", _ALL),
        "driver_walltime": Key(str, "of the driver job", _ALL),
        "queue": Key(str, "the workers' partition", _ALL),
        "driver_queue": Key(str, "the driver's partition", _ALL),
        "account": Key(str, "the account to charge", _ALL),
        "interface": Key(str, "the network interface to use", _ALL),
        "host": Key(str, "the address to listen on", _ALL),
        "setup": Key("names", "shell lines that run first in every job", _ALL),
        "directives": Key("names", "more sbatch options for the workers", _ALL),
    },
    "kubernetes": _SHARED
    | {
        "image": Key(str, "a container image with dask-ot", _ALL),
        "namespace": Key(str, "where the job runs", _ALL),
        "volume": Key(str, "a persistent volume claim that stands for the job file's folder", _ALL),
        "secret": Key(str, "a secret whose entries become environment variables", _ALL),
    },
}
