"""Answer each request in a process of its own, as a server that forks does."""

import multiprocessing
import sys
import warnings

import pytest
import torch


def in_forks(answer, requests):
    if sys.platform != "linux":
        pytest.skip("forking a process that uses torch is only safe on Linux")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
        with multiprocessing.get_context("fork").Pool(1, torch.set_num_threads, [1], maxtasksperchild=1) as pool:
            return pool.map_async(answer, requests, chunksize=1).get(timeout=900)
