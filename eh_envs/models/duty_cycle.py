"""Sleep, sense or send, under a source that the node cannot see."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveInt

import eh_envs

Chance = Annotated[float, Field(ge=0, le=1)]
NOTHING, ROUTINE, EVENT = range(3)


class DutyCycle(eh_envs.FiniteModel):
    """Sensing takes a sample, which now and then shows an event. Sending it in the next slot earns its worth.

    Asking for more energy than is stored browns the node out, and empties its battery. The source is on or off for
    long spells. The node sees only a coarse gauge, and the sample that it has just taken.
    """

    capacity: PositiveInt = 7
    gauge_levels: PositiveInt = 2
    sense_cost: PositiveInt = 1
    send_cost: PositiveInt = 4
    harvest_probs: tuple[Chance, Chance] = (0.1, 0.9)  # with the source off, and on
    switch_prob: Chance = 0.05
    event_prob: Chance = 0.25
    log_worth: NonNegativeFloat = 0.1  # of any sample that is taken
    routine_worth: NonNegativeFloat = 1.0
    event_worth: NonNegativeFloat = 6.0

    def start(self) -> dict[str, int]:
        return {"battery": 0, "source": 0, "sample": NOTHING}

    def actions(self) -> list[str]:
        return ["sleep", "sense", "send"]

    def luck(self, state: Any) -> dict[str, dict[int, float]]:
        return {
            "harvest": {1: self.harvest_probs[state.source], 0: 1 - self.harvest_probs[state.source]},
            "switch": {1: self.switch_prob, 0: 1 - self.switch_prob},
            "sample": {EVENT: self.event_prob, ROUTINE: 1 - self.event_prob},
        }

    def slot(self, state: Any, action: str, luck: Any) -> tuple[dict[str, int], float]:
        left = state.battery - {"sleep": 0, "sense": self.sense_cost, "send": self.send_cost}[action]
        sample, reward = NOTHING, 0.0
        if left < 0:
            left = 0
        elif action == "sense":
            sample, reward = luck.sample, self.log_worth
        elif action == "send":
            reward = (0.0, self.routine_worth, self.event_worth)[state.sample]
        battery = min(left + luck.harvest, self.capacity)
        return {"battery": battery, "source": state.source ^ luck.switch, "sample": sample}, reward

    def observe(self, state: Any) -> dict[str, int]:
        return {"gauge": state.battery * self.gauge_levels // (self.capacity + 1), "sample": state.sample}
