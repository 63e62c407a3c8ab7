"""Ctrl-C at any moment, with no traceback and without getting lost.

Python raises KeyboardInterrupt wherever it happens to be. Inside an import, a C extension may turn that
into an ImportError, swallow it, or abort. Inside a finaliser it is printed and dropped. Inside an asyncio
task it is logged later. So there it is held back, and raised at the next safe moment.
"""

import _thread
import os
import signal
import sys
import threading
import time
import warnings
from types import FrameType

RETRY_S = 0.02
PATIENCE_S = 5.0
"""After this long, even an import is interrupted, since that of a user's law may hang."""


class Interrupts:
    """A context in which Ctrl-C is raised only at safe moments."""

    def __init__(self, *, exit_status: int | None) -> None:
        """With an `exit_status`, a Ctrl-C before or after the work ends the process at once."""
        self._exit_status = exit_status
        self._is_working = False
        self._is_held = False
        self._has_come = False
        self._overdue_s = 0.0
        self._retry: threading.Timer | None = None
        self._report_unraisable = sys.unraisablehook
        # A shell starts a background job with the signal ignored, and a host program may have a handler.
        self._is_in_charge = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )

    def __enter__(self) -> "Interrupts":
        if self._is_in_charge:
            signal.signal(signal.SIGINT, self._on_signal)
            sys.unraisablehook = self._on_unraisable
        return self

    def work_begins(self) -> None:
        """Note that from here on there may be files and processes to clean up."""
        self._is_working = True
        if self._is_held:
            raise KeyboardInterrupt

    def ended_with(self, status: int) -> int:
        """Note that the work has ended, and return its exit status unless a Ctrl-C is pending."""
        if self._is_held:
            raise KeyboardInterrupt
        self._is_working = False
        if self._exit_status is not None:
            self._exit_status = status
        return status

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._is_working = False
        if not self._is_in_charge:
            return
        if self._retry:
            self._retry.cancel()
            self._retry.join()
        sys.unraisablehook = self._report_unraisable
        # The interpreter's own shutdown would print a traceback too. An event loop has reset the handler.
        is_last = self._exit_status is not None
        signal.signal(signal.SIGINT, self._on_signal if is_last else signal.default_int_handler)
        if error and self._has_come:  # whatever a library has made of it
            raise KeyboardInterrupt

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self._exit_status is not None:
            if not self._is_working:
                os._exit(self._exit_status)
            warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        is_first = not self._has_come
        self._has_come = True
        if not self._is_held:
            self._overdue_s = time.monotonic() + PATIENCE_S
        if (not self._is_working or _is_importing(frame)) and time.monotonic() < self._overdue_s:
            self._hold()
            return
        self._is_held = False
        if self._retry:
            self._retry.cancel()
        if not (is_first and _raise_between_tasks()):
            raise KeyboardInterrupt

    def _on_unraisable(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            self._hold()
        else:
            self._report_unraisable(unraisable)

    def _hold(self) -> None:
        """Defer the Ctrl-C. It returns as a signal, since an event loop may have the handler by then."""
        self._is_held = True
        if self._retry:
            self._retry.cancel()
        if self._is_working:
            self._retry = threading.Timer(RETRY_S, _thread.interrupt_main)
            self._retry.start()


def _is_importing(frame: FrameType | None) -> bool:
    while frame and "importlib._bootstrap" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None


def _raise_between_tasks() -> bool:
    """Have the running event loop raise KeyboardInterrupt. False if no loop is running."""
    try:
        loop = sys.modules["asyncio"].get_running_loop()
    except (KeyError, AttributeError, RuntimeError):
        return False
    loop.call_soon_threadsafe(signal.default_int_handler, signal.SIGINT, None)
    return True
