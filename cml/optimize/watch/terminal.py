"""Reading single keys from a terminal, and leaving it as it was."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cml.streams import is_terminal

if sys.platform == "win32":
    import msvcrt

    _PREFIXES = ("\x00", "\xe0")
    _code_follows = False

    def _waiting() -> bool:
        return msvcrt.kbhit()

    def _read() -> str | None:
        """None for either half of an arrow or a function key.

        The second is not waited for, since the letter a with a grave accent looks like a first.
        """
        global _code_follows
        key = msvcrt.getwch()
        is_code, _code_follows = _code_follows, not _code_follows and key in _PREFIXES
        if is_code or _code_follows:
            return None
        if key == "\x03":  # while a key is awaited, Ctrl-C is no signal
            raise KeyboardInterrupt
        return key

    @contextmanager
    def _unbuffered() -> Iterator[bool]:
        yield True

else:
    import select
    import termios
    import tty

    def _waiting() -> bool:
        return bool(select.select([sys.stdin], [], [], 0)[0])

    def _byte() -> str:
        return os.read(sys.stdin.fileno(), 1).decode("latin-1")

    def _read() -> str | None:
        """None for the escape sequence of an arrow or a function key. Alt is ignored."""
        key = _byte()
        if key == "\x1b" and _waiting() and (key := _byte()) in ("[", "O") and _waiting():
            # It ends with a letter or its like; the Linux console doubles the bracket.
            while _waiting() and ((last := _byte() or "@") == "[" or not "@" <= last <= "~"):
                pass
            return None
        return key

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
    if wanted and is_terminal(sys.stdin):
        with _unbuffered() as able:
            yield able
    else:
        yield False


def pressed_keys() -> Iterator[str]:
    """The keys that are waiting, without arrows and their like."""
    while _waiting() and (key := _read()) != "":
        if key is not None:
            yield key


def ask(prompt: str) -> str:
    """A line, typed while keys are being read one by one."""
    print(prompt, end="", flush=True)
    line = ""
    while (key := _read()) not in ("", "\r", "\n", "\x04"):
        if key is None:
            continue
        if key in "\b\x7f":
            print("\b \b" * bool(line), end="", flush=True)
            line = line[:-1]
        else:
            print(key, end="", flush=True)
            line += key
    print()
    return line.strip()
