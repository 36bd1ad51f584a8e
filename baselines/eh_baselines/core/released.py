"""What pickles of the first release name, and nothing else uses."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eh_envs.arrays import Array


class FunctionPolicy:
    """The policy of a registered baseline that returned a function."""

    _function: Callable[[Array], Any]
    _batched: bool

    def predict(self, observation: Array, *_: Any, **__: Any) -> tuple[Array, None]:
        if np.ndim(observation) == 1:
            return self.predict(np.asarray(observation)[None])[0][0], None
        return np.asarray(
            self._function(observation) if self._batched else list(map(self._function, observation))
        ), None
