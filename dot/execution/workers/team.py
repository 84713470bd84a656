"""The workers that share the parts of one grid, trading arrays directly."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from distributed.protocol import to_serialize

from dot.arrays import HostArray
from dot.execution.workers.executor import WorkersLost
from dot.execution.workers.host import Host


class WorkerTeam:
    """One member's view. All make the same exchanges in the same order, so a count tells the messages apart."""

    def __init__(self, host: Host, tenant: str, channel: str, addresses: Sequence[str]) -> None:
        self.number = addresses.index(host.worker.address)
        self.count = len(addresses)
        self._host = host
        self._tenant = tenant
        self._channel = channel
        self._addresses = addresses
        self._exchanges = 0

    async def _post(self, number: int, values: HostArray) -> None:
        address = self._addresses[number]
        key = self._channel, self._exchanges, self.number
        if not await self._host.send(address, "dask_ot_post", tenant=self._tenant, key=key, value=to_serialize(values)):
            raise WorkersLost(f"worker {address} is gone")

    async def _post_all(self, outgoing: Mapping[int, HostArray]) -> None:
        await asyncio.gather(*(self._post(number, values) for number, values in outgoing.items()))

    def _send(self, outgoing: Mapping[int, HostArray]) -> None:
        self._host.wait_for(self._post_all(outgoing))

    def exchange(self, outgoing: Mapping[int, HostArray], incoming: Iterable[int]) -> list[HostArray]:
        self._exchanges += 1
        tenancy = self._host.tenancy(self._tenant)
        if away := {
            number: np.ascontiguousarray(values) for number, values in outgoing.items() if number != self.number
        }:
            self._send(away)
        return [
            outgoing[number] if number == self.number else tenancy.collect((self._channel, self._exchanges, number))
            for number in incoming
        ]
