"""The interface of data that comes in parts, which files and Dask collections both implement."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from cml.data.tables import Table

Part = TypeVar("Part")
# Applies a function of (part number, prepared part) to every part, and yields the outcomes in order.
Mapper = Callable[[Callable[[int, Any], Any]], Iterator[Any]]


class Source(ABC):
    """Data that is processed part by part, and never held whole in this process.

    ``as_frames`` says whether a user's function gets the parts as data frames or as matrices.
    """

    parts: int
    sample_cells: int  # how much of the data may be gathered for start values
    as_frames: bool
    selected: Sequence[str] = ()  # if given, the function gets these columns as a matrix

    @abstractmethod
    def head(self) -> Table:
        """Return a few rows, for the columns' names and types."""

    @abstractmethod
    def prepare(self, columns: Sequence[str], build: Callable[[int, Table], Part], threads: int | None) -> Mapper:
        """Return a mapper, which applies a function to every part and yields the outcomes in order.

        ``build`` turns each part, of which only these columns are needed, into what that function receives.
        """
