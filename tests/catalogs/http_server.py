"""A file server on loopback for the failures that nginx cannot make: cut answers, hang-ups and passing errors."""

import re
import threading
from contextlib import contextmanager, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

FAULTS = (503, "cut", "hang up", 429, 500)
_BLOCK_BYTES = 1 << 20


class Request(NamedTuple):
    path: str
    query: str
    headers: dict


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with self.server.lock:
            self.server.connections += 1
        with suppress(ConnectionError):
            super().handle()

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        request = Request(unquote(url.path), url.query, dict(self.headers))
        with server.lock:
            server.requests.append(request)
            fault = server.next_fault()
        fault = fault or server.before(request)
        path = server.folder / request.path.lstrip("/")
        if fault == "hang up":
            self.close_connection = True
        elif isinstance(fault, int):
            self.answer(fault, {"Retry-After": server.retry_after})
        elif path.is_file():
            self.send_file(path, fault == "cut")
        else:
            self.answer(404, {})

    def answer(self, status, headers, body=b""):
        self.start(status, headers | {"Content-Length": len(body)})
        self.send(body)

    def start(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()

    def send(self, block):
        with self.server.lock:
            self.server.bytes_sent += len(block)
        self.wfile.write(block)

    def send_file(self, path, cut):
        server, stat = self.server, path.stat()
        headers = {
            "ETag": f'"{stat.st_mtime_ns}-{stat.st_size}"',
            "Last-Modified": formatdate(stat.st_mtime, usegmt=True),
        }
        status, start, end = 200, 0, stat.st_size
        if server.serves_ranges and (asked := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))):
            first, last = asked.groups()
            start = int(first) if first else max(end - int(last), 0)
            end = min(int(last) + 1, end) if first and last else end
            if start >= end:
                self.answer(416, {"Content-Range": f"bytes */{stat.st_size}"})
                return
            status, headers["Content-Range"] = 206, f"bytes {start}-{end - 1}/{stat.st_size}"
        self.start(status, headers | {"Content-Length": end - start})
        if cut:
            end, self.close_connection = (start + end) // 2, True
        with path.open("rb") as stream:
            stream.seek(start)
            for at in range(start, end, _BLOCK_BYTES):
                self.send(stream.read(min(_BLOCK_BYTES, end - at)))

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    """Read `url`, `requests`, `connections` and `bytes_sent`; set the rest. It does not answer HEAD.

    A fault is an HTTP status, "cut" or "hang up".
    """

    request_queue_size = 64

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder = Path(folder)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.Lock()
        self.faults = []  # for the next requests, one each
        self.fail_every = 0  # every such request fails, with each of FAULTS in turn
        self.before = lambda request: None  # called for each request; it may return a fault
        self.retry_after = None
        self.serves_ranges = True
        self.reset_counts()

    def reset_counts(self):
        self.requests, self.connections, self.bytes_sent = [], 0, 0

    def next_fault(self):
        if self.faults:
            return self.faults.pop(0)
        if self.fail_every and len(self.requests) % self.fail_every == 0:
            return FAULTS[len(self.requests) // self.fail_every % len(FAULTS)]
        return None


@contextmanager
def running(server):
    """Run a server on a thread, and close it afterwards."""
    with server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def serving(folder):
    """Serve a folder, and yield its `Server`."""
    return running(Server(folder))
