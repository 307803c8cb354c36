"""What lies behind the decorators of `jit`: compiling a kernel, keeping it, and doing both ahead of time."""
