"""What one job keeps on one worker: its share of the memory, its chunks, and the mail of its teams."""

import math
import threading
import time
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from dot.execution.workers.executor import WorkersLost
from dot.parts import Team


@dataclass
class Group:
    """The chunks of one thread."""

    chunks: list[Any] = field(default_factory=list)
    lock: threading.Lock = field(default_factory=threading.Lock)  # many workers may call one block of costs


@dataclass
class Node:
    """This worker's place in the tree of one set of chunks."""

    groups: list[Group]
    children: list[str]
    team: Team | None


class Tenancy:
    def __init__(self, memory: float) -> None:
        self.memory = memory
        self.nodes: dict[str, Node] = {}
        self.latest: dict[str, tuple[str, Any]] = {}  # for each node, the key of its last call, and the reply to come
        self.is_losing_workers = False
        self.calls = 0  # that are under way
        self.last_call = time.monotonic()
        self.ended = threading.Event()
        self._waiting_since = math.inf  # for mail
        self._mail: dict[Hashable, Any] = {}
        self._changed = threading.Condition()

    def may_go_on(self, closing_since: float, patience: float) -> bool:
        """Whether its job may yet save. A closing worker no longer hears that the job, or a teammate, has died."""
        quiet_since = self._waiting_since if self.calls else self.last_call
        return time.monotonic() < max(quiet_since, closing_since) + patience

    def deliver(self, key: Hashable, value: Any) -> None:
        with self._changed:
            self._mail[key] = value
            self._changed.notify_all()

    def collect(self, key: Hashable) -> Any:
        with self._changed:
            self._waiting_since = time.monotonic()
            self._changed.wait_for(lambda: key in self._mail or self.ended.is_set())
            self._waiting_since = math.inf
            if self.ended.is_set():
                raise WorkersLost("the job has left this worker")
            return self._mail.pop(key)

    def end(self) -> None:
        with self._changed:
            self.ended.set()
            self.nodes.clear()
            self._mail.clear()
            self._changed.notify_all()
