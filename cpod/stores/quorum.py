"""Calling several stores at once, so that a stalled one holds up nobody."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from cpod_keystore.protocol.store import FragmentStore, StoreError

T = TypeVar("T")

READ_TIMEOUT_SECONDS = 2.0
WRITE_TIMEOUT_SECONDS = 10.0

_GRACE_SECONDS = 0.1
_SILENT = "it did not answer in time"


@dataclass(slots=True)
class StoreAnswers(Generic[T]):
    """Results, and the reasons for failures, by store id."""

    results: dict[str, T] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    def explain(self) -> str:
        return "; ".join(f"{store}: {reason}" for store, reason in sorted(self.failures.items()))


class _Line:
    """One store's calls, made in order, so that a late renewal never overtakes a release.

    A ThreadPoolExecutor would not do: the interpreter waits for its threads at exit, stalled or not.
    """

    def __init__(self, store_id: str, store: FragmentStore) -> None:
        self._id = store_id
        self._store = store
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[..., Any]] | None] = queue.SimpleQueue()
        self._busy_since: float | None = None
        threading.Thread(target=self._run, name=store_id, daemon=True).start()

    def submit(self, call: Callable[[str, FragmentStore], T], timeout: float) -> Future[T]:
        future: Future[T] = Future()
        since = self._busy_since
        if since is not None and time.monotonic() - since > timeout:
            future.set_exception(StoreError(_SILENT))
        else:
            self._calls.put((future, call))
        return future

    def close(self) -> None:
        self._calls.put(None)

    def _run(self) -> None:
        while item := self._calls.get():
            self._perform(*item)
            del item  # Its result may be a fragment, which must not linger while the line is idle.

    def _perform(self, future: Future[Any], call: Callable[..., Any]) -> None:
        self._busy_since = time.monotonic()
        try:
            future.set_result(call(self._id, self._store))
        except StoreError as error:
            future.set_exception(StoreError(str(error)))
        except Exception as error:
            # Whatever a store sends counts as its own failure. The text could quote a fragment.
            future.set_exception(StoreError(f"its answer made no sense ({type(error).__name__})"))
        finally:
            self._busy_since = None


class Quorum:
    def __init__(self, connect: Callable[[str], FragmentStore]) -> None:
        self._connect = connect
        self._lines: dict[str, _Line] = {}
        self._lock = threading.Lock()

    def ask(
        self,
        store_ids: Iterable[str],
        call: Callable[[str, FragmentStore], T],
        timeout: float,
        enough: Callable[[dict[str, T]], bool] = lambda _: False,
    ) -> StoreAnswers[T]:
        """Waits for every store, but only a moment longer once the results are `enough`."""
        deadline = time.monotonic() + timeout
        pending = {self._line(store_id).submit(call, timeout): store_id for store_id in store_ids}
        answers: StoreAnswers[T] = StoreAnswers()
        while pending:
            done, _ = wait(pending, max(0, deadline - time.monotonic()), FIRST_COMPLETED)
            if not done:
                break
            for future in done:
                store_id = pending.pop(future)
                if error := future.exception():
                    answers.failures[store_id] = str(error)
                else:
                    answers.results[store_id] = future.result()
            if pending and enough(answers.results):
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        answers.failures.update(dict.fromkeys(pending.values(), _SILENT))
        return answers

    def close(self) -> None:
        with self._lock:
            for line in self._lines.values():
                line.close()
            self._lines.clear()

    def _line(self, store_id: str) -> _Line:
        with self._lock:
            if store_id not in self._lines:
                self._lines[store_id] = _Line(store_id, self._connect(store_id))
            return self._lines[store_id]
