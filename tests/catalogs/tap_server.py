"""A TAP service on loopback. DuckDB runs the queries it is sent, and astropy writes its answers."""

import io
import re
import warnings
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs
from xml.sax.saxutils import escape

import duckdb
import pyarrow as pa
from astropy.io import votable
from astropy.io.votable.exceptions import VOWarning
from astropy.table import Table

from tests.catalogs.http_server import running

GEOMETRY = """
CREATE MACRO sky_point(frame, a, d) AS [cos(radians(d)) * cos(radians(a)), cos(radians(d)) * sin(radians(a)), sin(radians(d))];
CREATE MACRO sky_circle(frame, a, d, r) AS {'centre': sky_point(frame, a, d), 'chord': 2 * sin(radians(r) / 2)};
CREATE MACRO sky_contains(p, c) AS (list_distance(p, c.centre) <= c.chord)::INT;
"""  # noqa: E501
QUOTED_OR_BARE = re.compile(r""""((?:[^"]|"")+)"|'[^']*'|\b([A-Za-z]\w*)""")
SYNTAX = {"SELECT", "WHERE", "CONTAINS", "POINT", "CIRCLE", "AND", "OR", "IS", "NULL"}
RESERVED = {"date", "size", "distance"}


def error(message):
    info = f'<INFO name="QUERY_STATUS" value="ERROR">{escape(message)}</INFO>'
    return f'<VOTABLE><RESOURCE type="results">{info}</RESOURCE></VOTABLE>'.encode()


class Refusal(Exception):
    """Its arguments are an HTTP status and a message."""


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        server.queries.append(form["QUERY"][0])
        fault = server.faults.pop(0) if server.faults else None
        if fault == "hang up":
            return
        status = 200
        try:
            if not self.path.endswith("/sync") or (form["REQUEST"], form["LANG"]) != (["doQuery"], ["ADQL"]):
                raise Refusal(404, "No such resource")
            if fault == "error" or isinstance(fault, int):
                raise Refusal(200 if fault == "error" else fault, "Busy")
            if isinstance(fault, tuple):
                raise Refusal(*fault)
            body = b"" if fault in ("silence", "stall") else self.answer(form)
        except Refusal as refusal:
            status, body = refusal.args[0], error(refusal.args[1])
        if fault != "silence":
            self.send_response(status)
            self.end_headers()
        if fault in ("silence", "stall"):
            self.rfile.read()  # until the client gives up
        elif fault == "late time out":
            late = b'</TABLE><INFO value="ERROR" name="QUERY_STATUS"><![CDATA[Time out!]]></INFO>'
            self.wfile.write(body.replace(b"</TABLE>", late))
        else:
            self.wfile.write(body[: len(body) * 9 // 10] if fault == "cut" else body)

    def resolved(self, match):
        """A column's name in the database. As in ADQL, a quoted name matches by case, and a bare one in any case."""
        quoted, bare = match.groups()
        if bare in SYNTAX or not (quoted or bare):
            return match[0]
        names = self.server.names
        if quoted:
            found = [at for at, name in enumerate(names) if name == quoted.replace('""', '"')]
        else:
            found = [at for at, name in enumerate(names) if name.lower() == bare.lower() not in RESERVED]
        if len(found) != 1:
            raise Refusal(self.server.bad_query_status, f"Cannot resolve the column {match[0]}")
        return f"c{found[0]}"

    def answer(self, form):
        server, limit = self.server, min(int(form["MAXREC"][0]), self.server.limit)
        select, found, where = form["QUERY"][0].partition(f" FROM {server.table_name} ")
        if not found:
            raise Refusal(server.bad_query_status, "No such table")
        sql = " FROM stars ".join(QUOTED_OR_BARE.sub(self.resolved, part) for part in (select, where))
        rows = server.database.sql(re.sub(r"(POINT|CIRCLE|CONTAINS)\(", r"sky_\1(", sql)).fetchnumpy()
        table = Table(
            {server.names[int(key[1:])]: it.astype(str) if it.dtype == object else it for key, it in rows.items()}
        )
        if len(table) > server.slow_rows:
            raise Refusal(*server.time_out)
        stream = io.BytesIO()
        with warnings.catch_warnings(action="ignore", category=VOWarning):  # USNO-B1.0 is no XML identifier
            votable.from_table(table[:limit]).to_xml(stream, tabledata_format=server.form)
        overflow = b'<INFO name="QUERY_STATUS" value="OVERFLOW"/>' * (len(table) > limit and server.says_overflow)
        return stream.getvalue().replace(b"</TABLE>", b"</TABLE>" + overflow)

    def log_message(self, *_):
        pass


@contextmanager
def serving(table_name, columns):
    """Serve one table. Read `url` and `queries` from the server, and set on it:

    - `limit`, `says_overflow`, `form`: where it cuts an answer, whether it says so, and the VOTable's serialisation.
    - `slow_rows`, `time_out`: a query of more rows than this gets this status and message.
    - `bad_query_status`: 400, or 200 as from a service built on VOLLT.
    - `faults`: what happens to the next queries. Each is None, a status, a status and a message, or a word of Handler.
    """
    with duckdb.connect() as database, running(HTTPServer(("127.0.0.1", 0), Handler)) as server:
        # DuckDB's names ignore case, so the columns are numbered.
        database.register("given", pa.table(list(columns.values()), [f"c{at}" for at in range(len(columns))]))
        database.execute(f"{GEOMETRY} CREATE TABLE stars AS FROM given")
        server.table_name, server.names = table_name, list(columns)
        server.database, server.queries, server.faults = database, [], []
        server.slow_rows, server.time_out, server.bad_query_status = 10**9, (200, "Time out!"), 400
        server.limit, server.says_overflow, server.form = 10**9, True, "binary2"
        server.url = f"http://127.0.0.1:{server.server_port}/tap"
        yield server
