"""`cached_property` as Python has it from 3.12 on.

That of 3.11 holds one lock for all instances of a class. Threads then take turns, and a task on a cluster that waits
for others while it holds the lock waits for ever.
"""

import sys
from functools import cached_property
from typing import TYPE_CHECKING, Any

__all__ = ["cached_property"]

if sys.version_info < (3, 12) and not TYPE_CHECKING:

    class cached_property(cached_property):
        def __get__(self, instance: Any, owner: Any = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
