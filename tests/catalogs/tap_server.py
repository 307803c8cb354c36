"""A TAP service on loopback. DuckDB runs the queries it is sent, and astropy writes its answers."""

import io
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs

import duckdb
import pyarrow as pa
from astropy.io import votable
from astropy.table import Table

GEOMETRY = """
CREATE MACRO sky_point(frame, a, d) AS [cos(radians(d)) * cos(radians(a)), cos(radians(d)) * sin(radians(a)), sin(radians(d))];
CREATE MACRO sky_circle(frame, a, d, r) AS {'centre': sky_point(frame, a, d), 'chord': 2 * sin(radians(r) / 2)};
CREATE MACRO sky_contains(p, c) AS (list_distance(p, c.centre) <= c.chord)::INT;
"""  # noqa: E501
ERROR = b'<VOTABLE><RESOURCE type="results"><INFO name="QUERY_STATUS" value="ERROR">Busy</INFO></RESOURCE></VOTABLE>'


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        server.queries.append(form["QUERY"][0])
        fault = server.faults.pop(0) if server.faults else None
        if fault == "hang up":
            return
        body = ERROR if fault == "error" or isinstance(fault, int) else self.answer(form)
        self.send_response(fault if isinstance(fault, int) else 200)
        self.end_headers()
        self.wfile.write(body[: len(body) * 9 // 10] if fault == "cut" else body)

    def answer(self, form):
        server, limit = self.server, min(int(form["MAXREC"][0]), self.server.limit)
        rows = server.database.sql(re.sub(r"(POINT|CIRCLE|CONTAINS)\(", r"sky_\1(", form["QUERY"][0])).fetchnumpy()
        table = Table({name: it.astype(str) if it.dtype == object else it for name, it in rows.items()})
        stream = io.BytesIO()
        votable.from_table(table[:limit]).to_xml(stream, tabledata_format=server.form)
        overflow = b'<INFO name="QUERY_STATUS" value="OVERFLOW"/>' * (len(table) > limit and server.says_overflow)
        return stream.getvalue().replace(b"</TABLE>", b"</TABLE>" + overflow)

    def log_message(self, *_):
        pass


@contextmanager
def serving(table_name, columns):
    """Serve one table. Set `limit`, `says_overflow`, `form` and `faults` on the server; read `url` and `queries`."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server, duckdb.connect() as database:
        database.register("given", pa.table(columns))
        database.execute(f"{GEOMETRY} CREATE SCHEMA gaiadr3; CREATE TABLE {table_name} AS FROM given")
        server.database, server.queries, server.faults = database, [], []
        server.limit, server.says_overflow, server.form = 10**9, True, "binary2"
        server.url = f"http://127.0.0.1:{server.server_port}/tap"
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
