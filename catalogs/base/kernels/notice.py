"""Tell the user that a wait is compilation, and how it is going."""

import sys
import time

_FIRST = "First run: compiling kernels, for up to a minute. Later runs load them from a cache."
_EVERY_S = 3.0


class CompileNotice:
    """Prints one line when the first kernel is compiled, and another every few seconds while that goes on."""

    def __init__(self) -> None:
        self._kernels = 0
        self._module = ""
        self._started = self._printed = 0.0

    def begin(self, module: str) -> None:
        """A kernel of a `module` is not in the cache."""
        if not self._kernels:
            print(_FIRST, file=sys.stderr)
            self._started = self._printed = time.monotonic()
        self._kernels += 1
        self._module = module
        self.tick()

    def tick(self) -> None:
        now = time.monotonic()
        if self._kernels and now > self._printed + _EVERY_S:
            self._printed = now
            print(f"Compiling kernel {self._kernels}, in {self._module} ({now - self._started:.0f} s)", file=sys.stderr)


notice = CompileNotice()
