"""What `adapt` and `evolve` share: the latest solution, the callback, and the result on failure."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from .._base.parallel import collective
from .._solution.approximation import Approximation
from .solution import Solution
from .tolerances import Tolerances
from .wrapping import wrap


class Record:
    """A run's progress. A `Solution`, and so a DOLFINx mesh, is made only if a user sees it."""

    def __init__(
        self, comm: MPI.Intracomm, tolerances: Tolerances, callback: Callable | None, progress: bool
    ) -> None:
        self.tolerances, self.callback, self._progress = tolerances, callback, progress
        self._comm = comm
        self.history: list[Any] = []
        self.latest: Approximation | None = None
        self._solution: Solution | None = None

    def keep(self, approximation: Approximation | None) -> None:
        """Make this the latest good solution."""
        self.latest, self._solution = approximation, None

    @property
    def solution(self) -> Solution:
        """The latest good solution, as users get it. Collective."""
        if self._solution is None:
            self._solution = wrap(Solution, self.latest)
        return self._solution

    def print(self, line: str) -> None:
        """Show a line of progress on rank 0, if the user wants progress."""
        if self._progress and self._comm.rank == 0:
            print(line, flush=True)

    def call_back(self, argument: Any) -> None:
        """Call the user's function. What it raises on one rank is raised on all."""
        assert self.callback is not None
        with collective(self._comm):
            self.callback(argument)

    def result(self, reason: str) -> Any:
        """What the run returns if it ends now, for this reason."""
        raise NotImplementedError

    def attach_result(self, error: Any, subject: str) -> None:
        """Give an exception any result so far, and a note on it that opens with `subject`."""
        if self.latest is not None:
            error.result = self.result(f"{type(error).__name__}: {error}")
            error.add_note(f"{subject} in this exception's `result`.")
