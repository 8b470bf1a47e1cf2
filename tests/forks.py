"""Run a function in a process of its own, without paying for PyTorch's import each time."""

import multiprocessing
from contextlib import contextmanager


@contextmanager
def forked(function, *arguments):
    """Start a process, and wait for it on leaving the block. `function` must be at the top level of a module.

    The process is forked from a server that has only imported PyTorch. A fork of pytest itself would inherit the
    state of earlier tests, and could hang in their thread pools.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "torch", "torchvision"])
    process = context.Process(target=function, args=arguments)
    process.start()
    try:
        yield process
        process.join(timeout=300)
    finally:
        process.kill()
        process.join()


def exit_code_of(function, *arguments):
    with forked(function, *arguments) as process:
        pass
    return process.exitcode
