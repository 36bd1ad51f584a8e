"""Age of information over an erasure channel."""

from typing import Annotated, Any

from pydantic import Field, PositiveInt

import eh_envs

Chance = Annotated[float, Field(ge=0, le=1)]


class Freshness(eh_envs.FiniteModel):
    """A sensor spends a quantum on each update. One that gets through makes the receiver's information new.

    Each slot costs the age of that information. The sensor learns whether an update was erased.
    """

    reward_unit = "minus the age"

    capacity: PositiveInt = 5
    harvest_prob: Chance = 0.15
    erasure_prob: Chance = 0.2
    max_age: PositiveInt = 60

    def start(self) -> dict[str, int]:
        return {"battery": 0, "age": 1}

    def actions(self) -> list[str]:
        return ["wait", "send"]

    def luck(self, state: Any) -> dict[str, dict[int, float]]:
        return {
            "harvest": {1: self.harvest_prob, 0: 1 - self.harvest_prob},
            "erased": {True: self.erasure_prob, False: 1 - self.erasure_prob},
        }

    def slot(self, state: Any, action: str, luck: Any) -> tuple[dict[str, int], float]:
        sent = action == "send" and state.battery > 0
        age = 1 if sent and not luck.erased else min(state.age + 1, self.max_age)
        return {"battery": min(state.battery - sent + luck.harvest, self.capacity), "age": age}, -age
