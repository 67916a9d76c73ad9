"""Building the dummies of a group effect, which is a category with many levels that is a term by itself.

formulaic would build each of its columns separately. So it sees only the first two levels, from which it decides the
names, the place and whether the first is left out. The dummies then come straight from the codes.
"""

import ast
from typing import Any

import numpy as np

from cml.arrays import Matrix
from cml.data.formulas.code import Code
from cml.data.sparse import MANY_DUMMIES, dummies


def is_group_effect(code: Code, levels: list[Any] | None, terms: list[list[str]]) -> bool:
    """Return whether a factor is such a category: in no interaction, and with the default contrasts."""
    call = code.tree if isinstance(code.tree, ast.Call) and code.is_category else None
    has_contrasts = call and (len(call.args) > 1 or any(one.arg != "levels" for one in call.keywords))
    is_alone = [term for term in terms if code.text in term] == [[code.text]]
    return levels is not None and len(levels) > MANY_DUMMIES and is_alone and not has_contrasts


def with_two_levels(factor: Any) -> Any:
    """Return a placeholder for the factor that has only its first two levels."""
    import pandas as pd
    from formulaic.transforms import C

    return C(pd.Series(pd.Categorical.from_codes(np.zeros(len(factor), np.int8), factor.cat.categories[:2])))


def with_all_levels(names: list[str], matrix: Matrix, factors: dict[str, Any]) -> tuple[list[str], list[Matrix]]:
    """Put all the dummies into a matrix in which these factors had two levels. Return its names and its parts."""
    found = []
    for text, factor in factors.items():
        levels = factor.cat.categories
        stem = next(one for one in (f"{text}[T.", f"{text}[") if f"{one}{levels[1]}]" in names)
        second = names.index(f"{stem}{levels[1]}]")
        skipped = int(not second or names[second - 1] != f"{stem}{levels[0]}]")
        own = dummies(factor.cat.codes.to_numpy(np.intp) - skipped, len(levels) - skipped)
        found.append((second - 1 + skipped, second + 1, [f"{stem}{level}]" for level in levels[skipped:]], own))
    all_names, parts, done = list[str](), list[Matrix](), 0
    for first, end, own_names, own in sorted(found, key=lambda one: one[0]):
        all_names, parts, done = all_names + names[done:first] + own_names, [*parts, matrix[:, done:first], own], end
    return all_names + names[done:], [*parts, matrix[:, done:]]
