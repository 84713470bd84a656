"""One job at a time on a store. A killed job holds nothing."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from dot.errors import InputError, JobError, shown
from dot.io.locations import filesystem, is_url
from dot.store.failures import writing

BEAT_SECONDS = 5.0
_held: set[str] = set()  # the tokens of this process


def _in_use(location: str) -> InputError:
    return InputError(
        f"The store {shown(location)} is in use by another job. Wait for it, stop it, or choose another store."
    )


@contextlib.contextmanager
def _flocked(location: str) -> Iterator[None]:
    path = Path(location, "checkpoint", "lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _in_use(location) from None
        except (ImportError, OSError):
            pass  # this file system has no locks
        yield


@contextlib.contextmanager
def locked(location: str) -> Iterator[Callable[[], None]]:
    """Yields a check, which raises if the store was taken over meanwhile.

    A flock answers at once, but may hold for one node only, as under Lustre's localflock. So there is a lease too.
    """
    with contextlib.nullcontext() if is_url(location) else _flocked(location), _Lease(location).held() as check:
        yield check


def _is_running(holder: dict[str, Any]) -> bool:
    if holder["pid"] == os.getpid():  # an earlier job here may have failed to remove its lease
        return holder["token"] in _held
    try:
        process = psutil.Process(holder["pid"])
        return bool(abs(process.create_time() - holder["since"]) < 2 and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


class _Lease:
    """A file that its holder keeps rewriting. Others watch it change, so no clocks are compared."""

    def __init__(self, location: str) -> None:
        self._location = location
        self._files, root = filesystem(location)
        self._path = f"{root}/checkpoint/lease"
        since = psutil.Process().create_time()
        self._own = {"host": socket.gethostname(), "pid": os.getpid(), "since": since, "token": uuid.uuid4().hex}

    def _read(self) -> dict[str, Any] | None:
        with writing(self._location), contextlib.suppress(FileNotFoundError, ValueError):
            return dict(json.loads(self._files.cat_file(self._path)))
        return None

    def _write(self) -> None:
        text = json.dumps(self._own | {"beat": time.time()}).encode()
        with writing(self._location):
            if is_url(self._location):
                self._files.pipe_file(self._path, text)
                return
            staged = Path(f"{self._path}-{self._own['token']}")  # half a lease would look like none
            staged.write_bytes(text)
            staged.replace(self._path)

    def _create(self) -> bool:
        """In one step, where the file system can tell that nobody was there before."""
        if is_url(self._location):
            return False
        try:
            with open(self._path, "x") as file:
                json.dump(self._own, file)
        except FileExistsError:
            return False
        return True

    def _take_over(self) -> None:
        if (holder := self._read()) is not None and self._is_alive(holder):
            raise _in_use(self._location)
        self._write()
        time.sleep(0.2)  # of two jobs that start together, the later write wins
        if not self._is_ours():
            raise _in_use(self._location)

    def _is_ours(self) -> bool:
        return bool((self._read() or self._own)["token"] == self._own["token"])

    def _is_alive(self, holder: dict[str, Any]) -> bool:
        if holder["host"] == self._own["host"]:
            return _is_running(holder)
        for _ in range(16):
            time.sleep(BEAT_SECONDS / 4)
            if (now := self._read()) != holder:
                return now is not None
        return False

    def _check(self) -> None:
        if not self._is_ours():
            raise JobError(f"Another job has taken over the store {shown(self._location)}, so this one stops.")

    def _beat(self, stop: threading.Event) -> None:
        while not stop.wait(BEAT_SECONDS):
            with contextlib.suppress(JobError):  # an outage must not end the beat
                if self._is_ours():
                    self._write()

    @contextlib.contextmanager
    def held(self) -> Iterator[Callable[[], None]]:
        if not self._create():
            self._take_over()
        _held.add(self._own["token"])
        stop = threading.Event()
        beating = threading.Thread(target=self._beat, args=(stop,), daemon=True)
        beating.start()
        try:
            yield self._check
        finally:
            stop.set()
            beating.join()
            _held.discard(self._own["token"])
            with contextlib.suppress(JobError), writing(self._location):
                if self._is_ours():
                    self._files.rm_file(self._path)
