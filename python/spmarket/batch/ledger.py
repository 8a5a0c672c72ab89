"""Which tasks wait, and where the finished ones go. Threads may share it."""

import threading
from collections import deque
from collections.abc import Callable

from spmarket.batch.checkpoint import Checkpoint
from spmarket.batch.fitting import Fit
from spmarket.batch.output import Output
from spmarket.batch.plan import Plan, Task


class Ledger:
    """Starts from what the checkpoint holds. Once `stopped` is set, no more work is wanted."""

    def __init__(
        self, plan: Plan, checkpoint: Checkpoint | None, advance: Callable[[int], object]
    ) -> None:
        self.plan, self.output, self.stopped = plan, Output(plan), threading.Event()
        self._checkpoint, self._advance, self._lock = checkpoint, advance, threading.Lock()
        done: set[int] = set()
        for number, fits in checkpoint.read() if checkpoint else ():
            if number not in done:
                done.add(number)
                self.output.add(number, fits)
        advance(sum(len(plan.fits(number)) for number in done))
        self._waiting = deque(number for number in range(plan.task_count) if number not in done)

    @property
    def waiting(self) -> int:
        return 0 if self.stopped.is_set() else len(self._waiting)

    def take(self) -> tuple[int, Task] | None:
        """The next task and its number. Its rows are copied only now, to keep memory flat."""
        with self._lock:
            if not self.waiting:
                return None
            number = self._waiting.popleft()
            return number, self.plan.task(number)

    def give_back(self, number: int) -> None:
        with self._lock:
            self._waiting.appendleft(number)

    def finish(self, number: int, fits: list[Fit]) -> None:
        with self._lock:
            if self._checkpoint is not None and all(fit.final for fit in fits):
                self._checkpoint.write(number, fits)
            self.output.add(number, fits)
            self._advance(len(fits))
