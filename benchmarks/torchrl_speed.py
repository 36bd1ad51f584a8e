"""Frames a second in a TorchRL rollout of 256 worlds with random actions. A frame is one world's slot."""

import time

import eh_agents
from machine import hardware, print_table

WORLDS, SLOTS = 256, 200


def rate(task: str) -> float:
    env, seconds = eh_agents.make_torchrl_env(task, WORLDS, seed=0), []
    for _ in range(5):
        started = time.process_time()
        env.rollout(SLOTS, break_when_any_done=False)
        seconds.append(time.process_time() - started)
    return WORLDS * SLOTS / sorted(seconds)[2]


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    tasks = [f"EH/{name}-v0" for name in ("SingleNode", "RandomAccess", "SyncAccess", "Scheduling")]
    print_table(["Task", "Frames a CPU-second"], [[f"`{task}`", f"{rate(task):,.0f}"] for task in tasks])
