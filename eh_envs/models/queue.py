"""A data buffer on a fading channel."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, PositiveInt

import eh_envs

Chance = Annotated[float, Field(ge=0, le=1)]


class Queue(eh_envs.FiniteModel):
    """Packets wait in a buffer. Sending one costs more energy when the channel is worse.

    Each waiting packet costs 1 a slot, and one that finds the buffer full costs `drop_cost`.
    """

    reward_unit = "minus the cost of delay and drops"

    capacity: PositiveInt = 12
    buffer: PositiveInt = 8
    harvest_prob: Chance = 0.5
    burst: PositiveInt = 2  # quanta in a harvest
    arrival_prob: Chance = 0.55
    packet_costs: Annotated[tuple[PositiveInt, ...], Field(min_length=1)] = (4, 2, 1)  # from the worst channel up
    fading_prob: Chance = 0.5  # that the channel is drawn afresh
    max_send: PositiveInt = 3
    drop_cost: NonNegativeFloat = 10.0

    def start(self) -> dict[str, int]:
        return {"battery": 0, "queue": 0, "channel": 0}

    def actions(self) -> range:
        return range(self.max_send + 1)

    def luck(self, state: Any) -> dict[str, dict[int, float]]:
        levels = len(self.packet_costs)
        return {
            "harvest": {self.burst: self.harvest_prob, 0: 1 - self.harvest_prob},
            "arrival": {1: self.arrival_prob, 0: 1 - self.arrival_prob},
            "channel": {
                level: self.fading_prob / levels + (1 - self.fading_prob) * (level == state.channel)
                for level in range(levels)
            },
        }

    def slot(self, state: Any, action: int, luck: Any) -> tuple[dict[str, int], float]:
        cost = self.packet_costs[state.channel]
        sent = min(action, state.queue, state.battery // cost)
        battery = min(state.battery - sent * cost + luck.harvest, self.capacity)
        offered = state.queue - sent + luck.arrival
        queue = min(offered, self.buffer)
        return {"battery": battery, "queue": queue, "channel": luck.channel}, -queue - self.drop_cost * (
            offered - queue
        )
