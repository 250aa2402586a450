"""Calling several stores at once, so that a stalled one delays nobody."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from cpod_keystore.protocol.store import FragmentStore, StoreError, StoreErrorCode

T = TypeVar("T")

READ_TIMEOUT_SECONDS = 2.0
WRITE_TIMEOUT_SECONDS = 10.0

_GRACE_SECONDS = 0.1
_TIMED_OUT = "it did not answer in time"


@dataclass(slots=True)
class StoreAnswers(Generic[T]):
    """What came of one call to several stores, by store id.

    `failures` has a reason for people to read. Programs go by `codes`, which only some failures have.
    """

    results: dict[str, T] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    codes: dict[str, StoreErrorCode] = field(default_factory=dict)

    def failed_with(self, code: StoreErrorCode) -> frozenset[str]:
        """The ids of the stores whose failure has this code."""
        return frozenset(store for store, found in self.codes.items() if found is code)

    def explain(self) -> str:
        """Every failure with its store's id, as part of a message."""
        return "; ".join(f"{store}: {reason}" for store, reason in sorted(self.failures.items()))


class _StoreWorker:
    """A thread that makes one store's calls in order, so that a late renewal never revives an ended lease.

    A ThreadPoolExecutor would not do: the interpreter waits for its threads at exit, stalled or not.
    """

    def __init__(self, store_id: str, store: FragmentStore) -> None:
        self._id = store_id
        self._store = store
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[..., Any]] | None] = queue.SimpleQueue()
        self._busy_since: float | None = None
        threading.Thread(target=self._run, name=store_id, daemon=True).start()

    def submit(self, call: Callable[[str, FragmentStore], T], timeout: float) -> Future[T]:
        """Queues a call, or fails it at once if the current call has already taken longer than `timeout`."""
        future: Future[T] = Future()
        since = self._busy_since
        if since is not None and time.monotonic() - since > timeout:
            future.set_exception(StoreError(_TIMED_OUT))
        else:
            self._calls.put((future, call))
        return future

    def close(self) -> None:
        self._calls.put(None)

    def _run(self) -> None:
        while item := self._calls.get():
            self._perform(*item)
            del item  # Its result may be a fragment, which must not linger while the thread is idle.

    def _perform(self, future: Future[Any], call: Callable[..., Any]) -> None:
        self._busy_since = time.monotonic()
        try:
            future.set_result(call(self._id, self._store))
        except StoreError as error:
            # A copy, because the original's traceback could keep a fragment in memory.
            future.set_exception(StoreError(str(error), error.code))
        except Exception as error:
            # An answer that cannot be read is that store's failure. The text could quote a fragment.
            future.set_exception(StoreError(f"its answer made no sense ({type(error).__name__})"))
        finally:
            self._busy_since = None


class Quorum:
    """Makes the same call to several stores in parallel, and collects the answers. It is thread-safe.

    Each store gets a thread and a connection at its first call, and keeps them until `close`.
    """

    def __init__(self, connect: Callable[[str], FragmentStore]) -> None:
        self._connect = connect
        self._workers: dict[str, _StoreWorker] = {}
        self._lock = threading.Lock()

    def ask(
        self,
        store_ids: Iterable[str],
        call: Callable[[str, FragmentStore], T],
        timeout: float,
        enough: Callable[[dict[str, T]], bool] = lambda _: False,
    ) -> StoreAnswers[T]:
        """Runs `call(store id, store)` for each store. A store's error or silence is returned, not raised.

        It waits for every store until the timeout, but only a moment longer once the results are `enough`. A
        call that is no longer waited for still runs.
        """
        workers = {store_id: self._worker(store_id) for store_id in store_ids}
        # Making a worker may load a library, which is no store's delay.
        deadline = time.monotonic() + timeout
        pending = {worker.submit(call, timeout): store_id for store_id, worker in workers.items()}
        answers: StoreAnswers[T] = StoreAnswers()
        while pending:
            done, _ = wait(pending, max(0, deadline - time.monotonic()), FIRST_COMPLETED)
            if not done:
                break
            for future in done:
                store_id = pending.pop(future)
                if error := future.exception():
                    answers.failures[store_id] = str(error)
                    if isinstance(error, StoreError) and error.code:
                        answers.codes[store_id] = error.code
                else:
                    answers.results[store_id] = future.result()
            if pending and enough(answers.results):
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        answers.failures.update(dict.fromkeys(pending.values(), _TIMED_OUT))
        return answers

    def close(self) -> None:
        with self._lock:
            for worker in self._workers.values():
                worker.close()
            self._workers.clear()

    def _worker(self, store_id: str) -> _StoreWorker:
        with self._lock:
            if store_id not in self._workers:
                self._workers[store_id] = _StoreWorker(store_id, self._connect(store_id))
            return self._workers[store_id]
