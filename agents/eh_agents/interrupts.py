"""Ctrl-C in the `eh-bench` command: one line and no traceback, whatever a library makes of it."""

import _thread
import contextlib
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eh_agents.starting import leave


@dataclass
class Interrupt:
    came: bool = False
    advice: list[str] = field(default_factory=list)


_watching: list[Interrupt] = []


def _may_take_over() -> bool:
    in_charge = signal.getsignal(signal.SIGINT) in (signal.default_int_handler, leave)
    return in_charge and threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def watched() -> Iterator[Interrupt]:
    """Ctrl-C raises `KeyboardInterrupt` as usual, so that files are closed, and is noted."""
    interrupt, handler, hook, able = Interrupt(), signal.getsignal(signal.SIGINT), sys.unraisablehook, _may_take_over()

    def note(*_: Any) -> None:
        interrupt.came = True
        raise KeyboardInterrupt

    def raise_again(lost: Any) -> None:
        """The compiler's callbacks swallow exceptions."""
        if not issubclass(lost.exc_type, KeyboardInterrupt):
            return hook(lost)
        return threading.Timer(0.01, _thread.interrupt_main).start()

    _watching.append(interrupt)
    if able:
        signal.signal(signal.SIGINT, note)
        sys.unraisablehook = raise_again
    try:
        yield interrupt
    finally:
        _watching.pop()
        if able:
            signal.signal(signal.SIGINT, handler)
            sys.unraisablehook = hook


@contextlib.contextmanager
def resumable(saved: Path, *words: Any) -> Iterator[None]:
    """If this is interrupted once `saved` is on disk, the user is told these words. The last is a folder."""
    try:
        yield
    except BaseException:
        if _watching and saved.exists():
            _watching[-1].advice[:] = [f"to resume: {' '.join(words[:-1])} {shlex.quote(str(words[-1]))}"]
        raise
