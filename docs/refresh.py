"""Rewrite what the pages take from the code: the tables of settings, and each example's output and figures.

Run ``python docs/refresh.py [PAGE ...]`` after a change, and read the difference: the text may quote the numbers.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import cml
import cmlcount

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("tutorial/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
FIGURE = re.compile(r"!\[[^\]]*\]\(([^)]+)\)")
GENERATED = "<!-- refresh.py writes the rest of this page from the settings' descriptions. -->\n"


def settings_tables():
    """A Markdown table for each topic."""
    topics = {}
    for name, one in (cml.Settings._descriptions | cmlcount.CountSettings._descriptions).items():
        default = "" if one.is_unset else f"`{one.default!r}`".replace("'", '"')
        meaning = " ".join(one.text.split()).replace("``", "`").replace("|", r"\|")
        topics.setdefault(one.topic, []).append(f"| `{name}` | {default} | {meaning} |\n")
    head = "| Setting | Default | Meaning |\n|---|---|---|\n"
    return "".join(f"\n## {topic}\n\n{head}{''.join(rows)}" for topic, rows in topics.items())


def refresh(page):
    scope = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], str(page), "exec"), scope)  # noqa: S102
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return example[0] if example[2] is None else f"```python\n{example[1]}```\n\n```text\n{output}```"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
        for figure in (page.parent / target for target in FIGURE.findall(text)):
            if Path(figure.name).exists():
                shutil.copy(figure.name, figure)
    written, marker, _ = text.partition(GENERATED)
    page.write_text(written + marker + settings_tables() * bool(marker), encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(page)
