import time

from threadpoolctl import threadpool_info

from ecogscale.tasks import compute, task


def blas_threads():
    # Other tests load OpenMEEG's BLAS, which ecogscale itself runs only in a process of its own.
    pools = [pool for pool in threadpool_info() if "openmeeg" not in pool["filepath"]]
    return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")


def test_blas_is_serial_inside_tasks_and_is_given_back():
    def overlapping(pause):
        time.sleep(pause)
        return blas_threads()

    before = blas_threads()
    assert compute("", [task("t", overlapping, 0.02 * (1 + i % 3)) for i in range(7)]) == [1] * 7
    assert blas_threads() == before
