"""The head of a report, as the letters of ``header`` ask for it."""

import dataclasses
import time

from cml.report.tables import Report
from cml.settings import Settings
from cml.version import __version__


def headed(report: Report, settings: Settings) -> Report:
    facts = {
        "v": ("Version", f"cml-toolkit {__version__}"),
        "d": ("Date", time.strftime("%Y-%m-%d %H:%M")),
        "f": ("Data set", settings.data_name),
    }
    letters = settings.header
    return dataclasses.replace(
        report,
        title=(settings.title or report.title) if "t" in letters else "",
        facts=[*(fact for letter, fact in facts.items() if letter in letters and fact[1]), *report.facts],
        ruled="l" in letters,
    )
