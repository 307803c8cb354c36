"""A stand-in for a TAP service on loopback, for the failures that DaCHS cannot be made to produce.

It has no jobs, and answers every query with the same rows. The client keeps those of the piece it asked for.
"""

import io
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs
from xml.sax.saxutils import escape

from astropy.io import votable
from astropy.table import Table

from tests.catalogs.http_server import running


def error(message):
    info = f'<INFO name="QUERY_STATUS" value="ERROR">{escape(message)}</INFO>'
    return f'<VOTABLE><RESOURCE type="results">{info}</RESOURCE></VOTABLE>'.encode()


def answer(table):
    stream = io.BytesIO()
    votable.from_table(table).to_xml(stream, tabledata_format="binary2")
    return stream.getvalue()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        server.requests.append((self.path, self.headers))
        if "/sync" not in self.path:
            self.send_error(404)
            return
        server.queries.append(form["QUERY"][0])
        fault = server.faults.pop(0) if server.faults else None
        whole = answer(server.table)
        late = b'</TABLE><INFO value="ERROR" name="QUERY_STATUS"><![CDATA[Time out!]]></INFO>'
        bodies = {
            "cut": whole[: len(whole) * 9 // 10],
            "late time out": whole.replace(b"</TABLE>", late),
            "silent limit": answer(server.table[:1000]),
            "web page": b"<html><body>Down for maintenance</body></html>",
            "stall": whole[:100],
        }
        status, body = (fault[0], error(fault[1])) if isinstance(fault, tuple) else (200, bodies.get(fault, whole))
        if fault not in ("hang up", "silence"):
            self.send_response(status)
            self.send_header("Retry-After", server.retry_after)
            self.end_headers()
            self.wfile.write(body)
        if fault in ("silence", "stall"):
            self.rfile.read()  # until the client gives up

    def log_message(self, *_):
        pass


@contextmanager
def serving(columns):
    """Read `url`, `requests` and `queries` from the server. Its `faults` say what happens to the next queries.

    Each is None, an HTTP status with a message, or a word of `Handler`.
    """
    with running(HTTPServer(("127.0.0.1", 0), Handler)) as server:
        server.table = Table(columns)
        server.requests, server.queries, server.faults, server.retry_after = [], [], [], "0"
        server.url = f"http://127.0.0.1:{server.server_port}/tap"
        yield server
