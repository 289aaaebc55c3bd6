"""How many threads BLAS may use."""

import functools
import threading

from threadpoolctl import ThreadpoolController


class _OneBlasThread:
    """Holds BLAS to one thread while anyone is inside. The setting belongs to the whole process."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @functools.cached_property
    def _libraries(self) -> list:
        """They are set directly, since threadpoolctl's `limit` obeys only the first thread to call it."""
        return ThreadpoolController().select(user_api="blas").lib_controllers

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._before = [library.num_threads for library in self._libraries]
                self._set([1] * len(self._before))
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._set(self._before)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(self._libraries, counts, strict=True):
            library.set_num_threads(count)


one_blas_thread = _OneBlasThread()
