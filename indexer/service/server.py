"""The socket, and uvicorn on a thread of its own."""

import asyncio
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn

from catalogs.base.errors import InputError
from indexer.service.app import application
from indexer.service.limits import MAX_CONNECTIONS
from indexer.service.service import SolvingService

_CLOSING_S = 2  # that open requests get when the service stops


def bound_socket(host: str, port: int) -> socket.socket:
    """A socket that has its address and does not listen yet. The port 0 is any free one."""
    listener = None
    try:
        # asyncio switches off Nagle's delay only for a socket that names TCP as its protocol.
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP)
        family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        listener = socket.socket(family, kind, protocol)
        if not hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # On Windows, this would let two programs share the port.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, UnicodeError) as error:
        if listener:
            listener.close()
        cause = error.strerror if isinstance(error, OSError) else "it is not a name"
        raise InputError(f"cannot listen on {host}, port {port} ({cause})", "give another --host or --port") from None
    return listener


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class ThreadedServer(uvicorn.Server):
    """It closes connections that stall where no route sees it: before a request's headers end, or in a download."""

    def __init__(self, service: SolvingService, listener: socket.socket) -> None:
        limits = service.limits
        config = uvicorn.Config(
            application(service),
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,  # an address may hold the key
            proxy_headers=False,
            server_header=False,
            limit_concurrency=MAX_CONNECTIONS + limits.threads + limits.queue,
            timeout_graceful_shutdown=_CLOSING_S,
        )
        config.load()  # here, so that a fault is raised to the caller and not on the thread
        super().__init__(config)
        self.thread = threading.Thread(target=lambda: asyncio.run(self.serve([listener])), name="http", daemon=True)
        self._service = service
        self._deadlines: dict[tuple[Any, ...], float] = {}

    def stop(self) -> None:
        """Cancel the jobs, and let the thread end once their clients have been told. It does not wait."""
        self._service.stop()
        self.should_exit = True

    async def on_tick(self, counter: int) -> bool:
        now = time.monotonic()
        limits = self._service.limits
        deadlines = {}
        connection: Any
        for connection in list(self.server_state.connections):
            cycle = connection.cycle
            if cycle and not cycle.response_started:
                continue  # a route is receiving or solving, within its own limits
            is_sending = bool(cycle and not cycle.response_complete) or connection.transport.get_write_buffer_size() > 0
            state = (connection, cycle, is_sending)
            allowed_s = limits.transfer_s if is_sending else limits.silence_s
            deadlines[state] = self._deadlines.get(state, now + allowed_s)
            if now > deadlines[state]:
                connection.transport.abort()
        self._deadlines = deadlines
        return await super().on_tick(counter)


@contextmanager
def running(service: SolvingService, listener: socket.socket) -> Iterator[ThreadedServer]:
    """Answer requests until the block ends. Leaving closes the socket and the service."""
    server = ThreadedServer(service, listener)
    listener.listen(MAX_CONNECTIONS)
    server.thread.start()
    try:
        yield server
    finally:
        server.stop()
        server.thread.join()
        service.close()
