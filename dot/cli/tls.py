"""Throw-away TLS keys for a cluster that spans machines. Whoever reaches a scheduler can run code on it."""

import os
from pathlib import Path

from dot.errors import InputError

CERTIFICATE = "tls.crt"
KEY = "tls.key"


def write_keys(folder: Path) -> None:
    """One self-signed certificate serves as the authority and as every party's identity."""
    from distributed import Security

    try:
        security = Security.temporary()
    except ImportError:
        raise InputError("TLS needs the package cryptography: install dask-ot with the extra [slurm].") from None
    folder.mkdir(mode=0o700, exist_ok=True)
    for name, text in ((CERTIFICATE, security.tls_ca_file), (KEY, security.tls_worker_key)):
        with open(folder / name, "w", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(text)


def dask_settings(folder: str) -> dict[str, str]:
    """Keys of Dask's configuration under distributed.comm.tls."""
    settings = {"ca_file": f"{folder}/{CERTIFICATE}"}
    for role in ("client", "scheduler", "worker"):
        settings |= {f"{role}.cert": f"{folder}/{CERTIFICATE}", f"{role}.key": f"{folder}/{KEY}"}
    return settings
