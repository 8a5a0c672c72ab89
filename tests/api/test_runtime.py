from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

import spmarket as spm
from spcore.threads import thread_count
from spmarket.runtime import limit_threads, require_memory, run_tasks


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_one_setting_governs_kernels_and_blas_and_is_restored():
    with limit_threads(1):
        pass
    before = blas_threads(), thread_count()
    with limit_threads(2):
        with limit_threads(1):
            assert (set(blas_threads()), thread_count()) == ({1}, 1)
        assert thread_count() == 2
    assert (blas_threads(), thread_count()) == before


def test_tasks_keep_their_order_on_an_executor():
    with ThreadPoolExecutor(3) as pool:
        assert run_tasks(abs, range(0, -9, -1), pool) == run_tasks(abs, range(9)) == list(range(9))


def test_what_cannot_fit_in_memory_is_refused():
    with pytest.raises(spm.InputError, match="A grid needs about 5,000,000.0 GB.*Use less"):
        require_memory(5e15, "A grid", "Use less.")
