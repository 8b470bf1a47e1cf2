"""Run a function in a process of its own, without paying for PyTorch's import each time."""

import multiprocessing
import os
import sys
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


def become_one_of_two_ranks(rank, port):
    """Give this process the variables that torchrun would."""
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
