"""The one policy for trying again: pauses that double up to a limit, with jitter."""

import random
import time
from collections.abc import Iterator

FIRST, LONGEST = 0.01, 0.5


def pauses(deadline: float) -> Iterator[float]:
    """Yield the seconds to wait after each failed attempt. No pause ends after the deadline."""
    pause = FIRST
    while True:
        yield max(0, min(pause * random.uniform(0.5, 1.5), deadline - time.monotonic()))
        pause = min(2 * pause, LONGEST)
