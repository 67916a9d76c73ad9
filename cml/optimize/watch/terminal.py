"""Reading single keys from a terminal, and leaving it as it was."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

if sys.platform == "win32":
    import msvcrt

    def _waiting() -> bool:
        return msvcrt.kbhit()

    def _read() -> str:
        return msvcrt.getwch()

    @contextmanager
    def _unbuffered() -> Iterator[bool]:
        yield True

else:
    import select
    import termios
    import tty

    def _waiting() -> bool:
        return bool(select.select([sys.stdin], [], [], 0)[0])

    def _read() -> str:
        return os.read(sys.stdin.fileno(), 1).decode("latin-1")

    @contextmanager
    def _unbuffered() -> Iterator[bool]:
        descriptor = sys.stdin.fileno()
        try:
            in_background = os.tcgetpgrp(descriptor) != os.getpgrp()
        except OSError:  # not our controlling terminal, so job control does not apply
            in_background = False
        if in_background:  # touching the terminal would suspend the job
            yield False
            return
        before = termios.tcgetattr(descriptor)
        try:
            tty.setcbreak(descriptor, termios.TCSANOW)
            yield True
        finally:
            termios.tcsetattr(descriptor, termios.TCSANOW, before)


@contextmanager
def listening(wanted: bool) -> Iterator[bool]:
    """Yields whether keys can be read."""
    if wanted and sys.stdin is not None and sys.stdin.isatty():
        with _unbuffered() as able:
            yield able
    else:
        yield False


def pressed_keys() -> Iterator[str]:
    """The keys that are waiting. Alt is ignored, and so are arrows and their like."""
    while _waiting() and (key := _read()):
        if key == "\x1b" and _waiting() and (key := _read()) == "[":
            while _waiting() and not "@" <= (_read() or "@") <= "~":
                pass
        else:
            yield key


def ask(prompt: str) -> str:
    """A line, typed while keys are being read one by one."""
    print(prompt, end="", flush=True)
    line = ""
    while (key := _read()) not in ("", "\r", "\n", "\x04"):
        if key in "\b\x7f":
            print("\b \b" * bool(line), end="", flush=True)
            line = line[:-1]
        else:
            print(key, end="", flush=True)
            line += key
    print()
    return line.strip()
