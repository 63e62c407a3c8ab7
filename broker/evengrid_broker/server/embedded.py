"""The fallback broker, amqtt, as a process: python -m evengrid_broker.server.embedded PORT.

It listens on loopback only and enforces no access rules.
"""

import asyncio
import logging
import sys

from amqtt.broker import Broker

from evengrid_broker.client.endpoint import LOOPBACK


async def serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(config).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable(logging.ERROR)  # it reports every client that leaves as an error
    asyncio.run(serve(int(sys.argv[1])))
