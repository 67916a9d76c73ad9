"""Reading a table from a file."""

import os
from typing import Any

from cml.errors import Code, InputError


def read_table(path: str | os.PathLike[str]) -> Any:
    """Read a comma-separated file into a data frame."""
    import pandas as pd

    try:
        with open(path, "rb") as stream:
            return pd.read_csv(stream)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the data set {os.fspath(path)!r}: {error}", Code.BAD_DATA_SET) from None
