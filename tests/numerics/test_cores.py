"""Work on several threads."""

import threading
import time

import jax.numpy as jnp
import pytest

from jaxsl.numerics.cores import in_parallel


def test_results_come_in_order_and_in_float64():
    assert list(in_parallel(lambda n: (n, jnp.result_type(1.0).name), range(20))) == [(n, "float64") for n in range(20)]


def test_an_error_leaves_nothing_running_and_little_begun():
    begun, ended, first = [], [], threading.Event()

    def work(number):
        if number == 0:
            first.wait(5)
            raise KeyError
        begun.append(number)
        first.set()
        time.sleep(0.02)
        ended.append(number)

    with pytest.raises(KeyError):
        list(in_parallel(work, range(1000), devices=2))
    assert 0 < len(begun) < 20 and sorted(begun) == sorted(ended)
