"""Lets objects that hold a user's own functions be pickled. No file of ours is a pickle."""

import pickle
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Closures:
    """Carries closures and lambdas, which `pickle` refuses, in an object's state. Copies share them."""

    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.value),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Closures":
        return self


def _unpickled(data: bytes) -> Closures:
    return Closures(pickle.loads(data))
