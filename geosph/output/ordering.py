"""The order in which dask's local schedulers work through a long series.

They take one array after another, and first run whatever became ready last. So when a result that all slices share
arrives, one term is made for every slice, and held, before any other. Here the work follows the slices instead.
"""

from collections.abc import Mapping, Sequence
from typing import Any


def _ranks(wanted: Sequence[Any], dependencies: Mapping[Any, Any]) -> dict[Any, int]:
    """Tasks numbered as a walk meets them that goes through all that one wanted key needs, and then to the next."""
    ranks: dict[Any, int] = {}
    stack = list(reversed(wanted))
    while stack:
        if (key := stack.pop()) not in ranks:
            ranks[key] = len(ranks)
            stack.extend(dependencies.get(key, ()))
    return ranks


class InOrder:
    """Callbacks that keep the scheduler's stack of ready tasks in the order of the `wanted` keys."""

    def __init__(self, wanted: Sequence[Any]) -> None:
        self._wanted, self._ranks = wanted, dict[Any, int]()

    def start(self, graph: Any, state: dict[str, Any]) -> None:
        self._ranks = _ranks(self._wanted, state["dependencies"])
        self._sort(state)

    def finished(self, key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        """The few tasks that go on with one block stay on top, since they free it."""
        freed = [task for task in state["dependents"][key] if task not in state["waiting"]]
        arrays = {task[0] if isinstance(task, tuple) else task for task in freed}
        if len(freed) > len(arrays):
            self._sort(state)

    def _sort(self, state: dict[str, Any]) -> None:
        state["ready"].sort(key=lambda task: self._ranks.get(task, 0), reverse=True)
