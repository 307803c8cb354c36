"""Simulated mishaps of a decoder. A worker's reader acts on the last line of an upload, and then reads the rest."""

import ctypes
import faulthandler
import os
import signal
import threading
import time

import numpy as np

import solver.solver
from indexer.service import tasks
from solver.search.allowance import WorkAllowance

_MARK = b"\nmishap:"
_STEP_BYTES = 5 * 10**6


def mishap(kind, content):
    """An upload whose reading goes wrong in some way.

    - `raise`, `segfault`, `kill`, `hang`: as they say.
    - `search`: its search lasts until it is cancelled.
    - `wait`: it waits for `go_on`.
    - A number: it takes so many megabytes, and then waits for `go_on`.
    """
    return content + _MARK + str(kind).encode()


def has_begun(site):
    """The folders of the jobs whose reading has begun."""
    return [path.parent for path in site.folder.glob("*/begun")]


def go_on(site):
    (site.folder / "go-on").touch()


def _suffer(kind, folder):
    if kind == "raise":
        raise KeyError(folder)
    if kind == "segfault":
        faulthandler.disable()
        ctypes.string_at(0)
    if kind == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    held = []
    for _ in range(int(kind) * 10**6 // _STEP_BYTES if kind.isdigit() else 0):
        held.append(np.ones(_STEP_BYTES, np.uint8))
        time.sleep(0.001)
    (folder / "begun").touch()
    if kind == "hang":
        threading.Event().wait()
    while kind != "search" and not (folder.parent / "go-on").exists():
        time.sleep(0.01)


def prepare(_):
    """Runs in each worker. As in the tests' own process, a timeout counts work."""
    solver.solver.Allowance = WorkAllowance
    read_file, solve_files = tasks.read_file, tasks.solve_files
    kinds = {}

    def read_with_mishap(path, options):
        whole = path.read_bytes()
        content, mark, kind = whole.rpartition(_MARK)
        if not mark:
            return read_file(path, options)
        kinds[path] = kind.decode()
        _suffer(kinds[path], path.parent)
        (plain := path.with_name("plain")).write_bytes(content)
        return read_file(plain, options)

    def solve_with_mishap(own, files, options, cancel):
        if kinds.get(files[0].path.with_name("upload")) == "search":
            cancel.wait()
        return solve_files(own, files, options, cancel)

    tasks.read_file, tasks.solve_files = read_with_mishap, solve_with_mishap
