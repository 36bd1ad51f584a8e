"""What a policy uses besides its own present observation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Nature:
    memory: bool = False
    coins: bool = False  # that it tosses itself, where probabilities would have been exact
    numbered: bool = False  # its nodes act differently, or share coins
    central: bool = False  # it reads other nodes' rows
    mixes_worlds: bool = False  # it reads other worlds' rows, so it must be given one world at a time
    counts: bool = False  # some number in it keeps changing, though its answers did not
    changes_at: int = 0  # the slot at which it was seen to change its ways

    def __or__(self, other: "Nature") -> "Nature":
        return Nature(**{name: max(value, getattr(other, name)) for name, value in vars(self).items()})

    @property
    def why_not_exact(self) -> str | None:
        if self.central:
            return "a node's action depends on other nodes' observations"
        if self.memory:
            return "the policy has memory"
        if self.coins:
            return "the policy draws random numbers; give its action probabilities for an exact score"
        return None
