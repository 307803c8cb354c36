"""Debian's nginx, serving a folder on loopback, with a record of what it was asked and what it sent."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import pytest

# Directives for `serving`, by what they make the server do.
NO_RANGES = "max_ranges 0;"
NO_VALIDATORS = 'etag off; if_modified_since off; add_header Last-Modified "";'
CHUNKS = "sub_filter_types *; sub_filter 'text that no file has' '';"  # a filter drops the length, ETag and date
DATED_CHUNKS = f"{CHUNKS} sub_filter_last_modified on;"
LISTINGS = "autoindex on;"
# nginx compresses only for a client that offers to decompress, so a second request to itself makes the offer.
GZIP = """
    location / { proxy_pass http://127.0.0.1:$server_port/.packed$request_uri; proxy_http_version 1.1;
                 proxy_set_header Accept-Encoding gzip; proxy_set_header Range ""; }
    location /.packed/ { alias $document_folder/; access_log off; gzip on; gzip_types *; gzip_min_length 1; }
"""

_CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    default_type application/octet-stream;
    log_format fields escape=json '["$request_method", "$uri", "$args", "$http_authorization", "$status", '
                                  '"$body_bytes_sent", "$connection"]';
    access_log access.log fields;
    server {{
        listen 127.0.0.1:{port};
        set $document_folder "{folder}";
        root "{folder}";
        location = /.ready {{ access_log off; return 204; }}
        {directives}
    }}
}}
"""


class Request(NamedTuple):
    method: str
    path: str
    query: str
    authorization: str
    status: int
    bytes_sent: int
    connection: int


class Nginx:
    """Read `url`, `folder`, `requests`, `connections` and `bytes_sent`. It keeps its port if it is started again."""

    def __init__(self, program, folder, prefix):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            self.port = free.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.folder = Path(folder).absolute()
        self._program = program
        self._prefix = prefix
        self._process = None

    def start(self, directives=""):
        """Start, or start again, with some directives in the `server` block."""
        self.stop()
        configuration = self._prefix / "nginx.conf"
        configuration.write_text(_CONFIGURATION.format(port=self.port, folder=self.folder, directives=directives))
        errors = self._prefix / "error.log"
        self._process = subprocess.Popen([self._program, "-p", self._prefix, "-c", configuration, "-e", errors])
        while not self._answers():
            assert self._process.poll() is None, errors.read_text()
            time.sleep(0.01)

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def _answers(self):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            try:
                connection.request("GET", "/.ready")
                return bool(connection.getresponse().status)
            except ConnectionError:
                return False

    def _log(self):
        self._answers()  # nginx has one thread, so it has then logged every request that it had finished
        return self._prefix / "access.log"

    @property
    def requests(self):
        rows = map(json.loads, self._log().read_text().splitlines())
        return [Request(*row[:4], *map(int, row[4:])) for row in rows if row[1] != "/.ready"]

    @property
    def bytes_sent(self):
        return sum(request.bytes_sent for request in self.requests)

    @property
    def connections(self):
        return len({request.connection for request in self.requests})

    def reset_counts(self):
        self._log().write_text("")


@contextmanager
def serving(folder, directives=""):
    """Serve a folder, and yield its `Nginx`. The test is skipped if nginx is not installed."""
    if not (program := shutil.which("nginx", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")):
        pytest.skip("needs nginx (Debian's nginx-light)")
    with tempfile.TemporaryDirectory() as prefix:
        server = Nginx(program, folder, Path(prefix))
        try:
            server.start(directives)
            yield server
        finally:
            server.stop()
