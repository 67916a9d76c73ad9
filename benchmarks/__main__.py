"""All benchmarks, each in a process of its own: python -m benchmarks [NAME ...]."""

import subprocess
import sys

TIMED = (
    "hock_schittkowski",
    "plain",
    "untidy_fits",
    "untidy_fits --first",
    "loops",
    "tobit",
    "totals",
    "counts",
    "inference",
    "systems",
    "large_fits",
    "many_groups",
    "sizes",
    "least_squares",
    "large_files",
    "read_table",
    "refusals",
    "long_jobs",
)

if __name__ == "__main__":
    names = sys.argv[1:] or (
        *TIMED,
        "real_fits",
        "constrained_fits",
        "standard_problems",
        "fuzz",
        "coverage",
        "small_samples",
    )
    commands = {name: [sys.executable, "-m", *f"benchmarks.{name}".split()] for name in names}
    failed = [name for name, command in commands.items() if subprocess.run(command).returncode]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
