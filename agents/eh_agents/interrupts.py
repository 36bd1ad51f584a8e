"""Ctrl-C in the `eh-bench` command: one line and no traceback, from the first import to the last library call."""

import _thread
import contextlib
import os
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

STATUS = 130


@dataclass
class Interrupt:
    came: bool = False
    advice: list[str] = field(default_factory=list)


_watching: list[Interrupt] = []


def _leave(*_: Any) -> None:
    if "--multiprocessing-fork" not in sys.orig_argv:  # a worker's parent says it
        os.write(2, b"interrupted\n")
    os._exit(STATUS)


def _is_command() -> bool:
    program = Path(*sys.argv[:1])
    if program.name == "-m":  # Python is still looking for the module that it was asked to run
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "eh_agents"
    return program.stem == "eh-bench" or program.parts[-2:] == ("eh_agents", "__main__.py")


def _may_take_over() -> bool:
    in_charge = signal.getsignal(signal.SIGINT) in (signal.default_int_handler, _leave)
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
            signal.signal(signal.SIGINT, signal.SIG_IGN if interrupt.came and handler is _leave else handler)
            sys.unraisablehook = hook


@contextlib.contextmanager
def resumable(record: Path, *command: str) -> Iterator[None]:
    """If this is interrupted once `record` is on disk, the user is told the command that goes on from its folder."""
    try:
        yield
    except BaseException:
        if _watching and record.exists():
            _watching[-1].advice.append(f"to resume: {shlex.join(['eh-bench', *command, str(record.parent)])}")
        raise


if _is_command() and _may_take_over():
    signal.signal(signal.SIGINT, _leave)
