"""The loop under the plain client."""

import asyncio
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cairn import _loop
from support import eventually, refused


class Closes:
    count = 0

    async def __call__(self):
        self.count += 1


@pytest.fixture
def closes():
    return Closes()


@pytest.fixture
def runner(closes):
    runner = _loop.Runner(closes)
    yield runner
    runner.close()


async def thread():
    return threading.current_thread()


def test_a_lone_caller_keeps_its_thread(runner, closes):
    assert runner.run(thread()) is threading.current_thread()
    runner.close()
    assert closes.count == 1
    assert runner.run(thread()) is threading.current_thread()


def test_calls_overlap(runner):
    barrier = asyncio.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        for _ in range(2):
            assert set(pool.map(lambda _: runner.run(barrier.wait()), range(4))) == {0, 1, 2, 3}


def test_the_loop_turns_between_calls(runner):
    fired = threading.Event()

    async def set_timer():
        asyncio.get_running_loop().call_later(0.1, fired.set)

    runner.run(set_timer())
    eventually(fired.is_set)


def test_an_interrupt_ends_the_call_and_the_connection(runner, closes):
    ended = []

    async def interrupted():
        asyncio.get_running_loop().call_soon(signal.raise_signal, signal.SIGINT)
        try:
            await asyncio.Event().wait()
        finally:
            ended.append(True)

    # A shell starts a background job with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            runner.run(interrupted())
    finally:
        signal.signal(signal.SIGINT, previous)
    assert runner.run(asyncio.sleep(0, "again")) == "again"
    assert (ended, closes.count) == ([True], 1)


def test_a_signal_handler_may_close_but_not_call(runner, closes):
    async def handler():
        with refused("bad_request", "signal handler"):
            runner.run(thread())
        runner.close()

    runner.run(handler())
    eventually(lambda: closes.count == 1)


def test_a_listing_goes_on_after_close(client):
    client.put(range(10_050), np.ones((10_050, 4)))
    rows = client.rows()
    first = next(rows)
    client.close()
    assert len([first, *rows]) == 10_050
