"""A TCP relay on loopback that can lose connections in silence, as a NAT or a firewall does."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from evengrid_broker.client.endpoint import LOOPBACK


@dataclass
class Pipe:
    to_client: asyncio.StreamWriter
    to_broker: asyncio.StreamWriter
    is_lost: bool


class Relay:
    def __init__(self, broker_port):
        self.pipes = []
        self.is_down = False
        """New connections are lost too."""
        self._broker_port = broker_port

    def lose_all(self):
        for pipe in self.pipes:
            pipe.is_lost = True

    async def serve(self, from_client, to_client):
        from_broker, to_broker = await asyncio.open_connection(LOOPBACK, self._broker_port)
        pipe = Pipe(to_client=to_client, to_broker=to_broker, is_lost=self.is_down)
        self.pipes.append(pipe)

        async def pump(reader, writer):
            with suppress(OSError):
                while data := await reader.read(65536):
                    if not pipe.is_lost:
                        writer.write(data)
            if not pipe.is_lost:
                writer.close()

        await asyncio.gather(pump(from_client, to_broker), pump(from_broker, to_client))


@asynccontextmanager
async def relay_to(broker_port):
    relay = Relay(broker_port)
    server = await asyncio.start_server(relay.serve, LOOPBACK, 0)
    relay.port = server.sockets[0].getsockname()[1]
    try:
        yield relay
    finally:
        server.close()
        for pipe in relay.pipes:
            pipe.to_client.close()
            pipe.to_broker.close()
        await asyncio.sleep(0.01)
