"""A command's results as a table, JSON or CSV."""

import json
import math
from typing import Any

import numpy as np

from cml.estimation.draws import Draws
from cml.estimation.limits import Limits
from cml.estimation.result import Result

FORMATS = ("table", "json", "csv", "markdown", "latex", "html")


def render(kind: str, result: Result, limits: Limits | None, draws: Draws | None) -> str:
    if kind not in ("json", "csv"):
        method = "summary" if kind == "table" else f"to_{kind}"
        return (
            "\n\n".join(getattr(part, method)().rstrip("\n") for part in (result, limits, draws) if part is not None)
            + "\n"
        )
    table = result.to_frame()
    if limits is not None:
        table = table.join(limits.to_frame().drop(columns="estimate"))
    if draws is not None:
        ends = draws.conf_int()
        table = table.assign(boot_mean=draws.mean, boot_se=draws.se, boot_lower=ends.lower, boot_upper=ends.upper)
        table = table.assign(boot_draws=draws.counts) if len(draws.sample) > len(draws.draws) else table
    if kind == "csv":
        return str(table.rename(index=_inert).to_csv(lineterminator="\n"))
    record = {
        name: getattr(result, name)
        for name in ("retcode", "converged", "message", "loglik", "nobs", "iterations", "dropped")
    }
    record |= {name: getattr(result, name) for name in ("rss", "r2", "rmse") if hasattr(result, name)}
    record |= {
        "names": result.names,
        "x": result.x,
        "se": result.se,
        "cov": result.cov,
        "lagrange": dict(result.lagrange),
    }
    record |= {} if draws is None else {"bootstrap": {"draws": len(draws.draws), "failed": draws.failed}}
    return (
        json.dumps(_plain(record | {"parameters": table.reset_index().to_dict("records")}), indent=2, allow_nan=False)
        + "\n"
    )


def _inert(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def _plain(value: Any) -> Any:
    """JSON has neither NaN nor infinity, so both become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
