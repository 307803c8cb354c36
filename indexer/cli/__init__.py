"""The command line. It only parses, calls the library and prints; each command imports its own heavy libraries."""

import errno
import gc
import os
import signal
import sys

from catalogs.base.errors import InputError
from catalogs.base.messages import worded
from indexer.cli.terms import flag_terms

BAD_INPUT, INTERRUPTED = 2, 130
# Numba and astropy together make 230,000 objects as they load. None is garbage, and collecting meanwhile costs 0.07 s.
_OBJECTS_PER_COLLECTION = 300_000


def _explanation(error: InputError | OSError | MemoryError) -> str:
    if isinstance(error, InputError):
        return worded(error.message, flag_terms)
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller input, or fewer threads and a lower limit on memory"
    remedies = {
        errno.ENOSPC: "free some disk space and run the command again; nothing that was finished is lost",
        errno.EDQUOT: "free some of your quota and run the command again; nothing that was finished is lost",
    }
    remedy = remedies.get(error.errno or 0, "check the path, its permissions and the free space")
    return f"{error.filename or 'writing or reading a file failed'}: {error.strerror or error}; {remedy}"


def _run(words: list[str]) -> None:
    """Without the `words`, Typer would expand each one on Windows, even a filter. `Command` expands only paths."""
    if words[:1] == ["solve"]:
        from indexer.cli.solve import solve_app

        solve_app(words[1:], prog_name="indexer solve")
    else:
        from indexer.cli.app import app

        app(words, prog_name="indexer")


def main() -> None:
    """Run a command, and turn what a user can mend into a message and exit status 2."""
    # The matrices are tiny, and a pool of BLAS threads would only spin against our own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)  # Ctrl-Break does what Ctrl-C does
    try:
        _run(sys.argv[1:])
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {_explanation(error)}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        gc.freeze()  # spares the interpreter a last search through them
