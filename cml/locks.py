"""A lock that a forked child can use."""

import os
import threading


def fork_safe_lock() -> "threading.RLock":
    """For a module, and for short work. A fork waits for it, or the child would find it held by a thread it lacks."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        # The forking thread keeps its identity in the child, and so may release the lock there.
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock
