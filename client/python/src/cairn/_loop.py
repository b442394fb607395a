"""Runs coroutines for callers that do not await."""

import asyncio
import os
import threading
import weakref
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ._errors import CairnError, bad_request

T = TypeVar("T")
Close = Callable[[], Coroutine[Any, Any, None]]

# Between calls the loop is turned this often, which is well within the interval of NATS's pings.
IDLE_INTERVAL = 0.5
# Long enough to answer a ping. A call that arrives meanwhile has to wait.
IDLE_TURN = 0.001


class _Loop:
    """An event loop, which a lone caller turns on its own thread.

    To hand a call to another thread and back takes longer than most searches. That is needed only
    when calls overlap, or come from a thread that already runs a loop, as in a notebook. From the
    first such call on, the keeper thread turns the loop for everyone. Until then it only keeps the
    connection alive between calls.
    """

    def __init__(self, close: Close) -> None:
        self.pid = os.getpid()
        self.close = close
        self.loop = asyncio.new_event_loop()
        self.alone = threading.Lock()  # held by a lone caller, or for good by the keeper
        self.turning = threading.Lock()  # keeps a lone caller apart from the keeper's idle turns
        self.idle = True
        self.shared = threading.Event()
        self.stopping = asyncio.Event()
        self.keeper = threading.Thread(target=self.keep, name="cairn", daemon=True)
        self.keeper.start()

    def keep(self) -> None:
        while not self.shared.wait(IDLE_INTERVAL):
            if self.idle and self.turning.acquire(blocking=False):
                try:
                    self.turn(asyncio.sleep(IDLE_TURN))
                finally:
                    self.turning.release()
            self.idle = True
        with self.alone, asyncio.Runner(loop_factory=lambda: self.loop):
            self.turn(self.stopping.wait())
            self.turn(self.close())

    def turn(self, call: Coroutine[Any, Any, T]) -> T:
        async def then_stop() -> T:
            try:
                return await call
            finally:
                self.loop.stop()

        task = self.loop.create_task(then_stop())
        try:
            while not task.done():  # a call that was interrupted stops the loop too, as it ends
                self.loop.run_forever()
        except BaseException:
            # Ctrl-C may have struck any task, such as the one that reads the connection.
            task.cancel()
            self.turn(self.close())
            raise
        return task.result()

    def turned_here(self) -> bool:
        """Report whether this thread is inside a call, as a signal handler may be."""
        return asyncio._get_running_loop() is self.loop

    def stop(self) -> None:
        if self.pid == os.getpid():
            self.loop.call_soon_threadsafe(self.stopping.set)
            self.shared.set()


class Runner:
    """Starts a loop on first use. `close` is run in it when it stops, or when the runner goes."""

    def __init__(self, close: Close) -> None:
        self.check: Callable[[], None] | None = None  # may refuse a call, by raising
        self._close = close
        self._lock = threading.Lock()
        self._running: tuple[_Loop, weakref.finalize[[], Runner]] | None = None

    def run(self, call: Coroutine[Any, Any, T]) -> T:
        with self._lock:
            try:
                loop = self._usable()
            except CairnError:
                call.close()
                raise
            may_turn = not loop.shared.is_set() and asyncio._get_running_loop() is None
            if may_turn and loop.alone.acquire(blocking=False):
                handed = None
            else:
                handed = asyncio.run_coroutine_threadsafe(call, loop.loop)
                loop.shared.set()
        if handed is None:
            try:
                with loop.turning:
                    loop.idle = False
                    return loop.turn(call)
            finally:
                loop.alone.release()
        try:
            return handed.result()
        finally:
            handed.cancel()  # on Ctrl-C

    def _usable(self) -> _Loop:
        if self.check:
            self.check()
        if self._running is None:
            loop = _Loop(self._close)
            stop = weakref.finalize(self, loop.stop)
            stop.atexit = False
            self._running = loop, stop
        loop = self._running[0]
        if loop.pid != os.getpid():
            raise bad_request("a client does not survive fork: make one in each process")
        if loop.turned_here():
            raise bad_request("a signal handler cannot use a client during one of its calls")
        return loop

    def close(self) -> None:
        with self._lock:
            if self._running and self._running[0].pid == os.getpid():
                (loop, stop), self._running = self._running, None
                stop()
                if not loop.turned_here():
                    loop.keeper.join()
