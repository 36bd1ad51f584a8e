"""Scores any policy: exactly where that is earned, and otherwise by simulation, with the reason."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from eh_baselines.core.budget import Budget
from eh_baselines.core.family import FAMILIES
from eh_baselines.core.rules import Rule
from eh_baselines.errors import NotApplicableError
from eh_baselines.scoring import networks
from eh_baselines.scoring.actors import Actor, PerNode, WorldByWorld
from eh_baselines.scoring.adapting import is_team, members_of
from eh_baselines.scoring.nature import Nature
from eh_baselines.scoring.probing import investigate
from eh_baselines.scoring.seating import Seating
from eh_baselines.scoring.simulation import MAX_RUN_SEED, Player, measure, scoring_seed
from eh_baselines.scoring.tabling import Table, UnsteadyError
from eh_baselines.scoring.wrappers import Stack, names
from eh_baselines.solution import Score
from eh_envs.inspection.footprint import Footprint
from eh_envs.model import Model
from eh_envs.worlds import check_count

Method = Literal["auto", "exact", "simulate"]
Read = TypeVar("Read")
# Worlds that are played one by one in Python are this many, unless more are asked for.
_SLOW_WORLDS = 32


class Assessment(NamedTuple):
    score: Score
    nature: Nature
    # The policy as it plays the bare task, where its wrappers allow that.
    actor: Actor | None
    central: bool


def check_method(method: str, worlds: int | None, slots: int | None) -> None:
    if method not in ("auto", "exact", "simulate"):
        raise ValueError(f"method={method!r}: choose from auto, exact, simulate")
    for name, value, least in (("worlds", worlds, 2), ("slots", slots, 1)):
        if value is not None:
            check_count(name, value, least)


@contextlib.contextmanager
def _left_as_it_was(policy: Any, stack: Stack, seed: int) -> Iterator[None]:
    members = members_of(policy)
    foreign = [one for one in members if not networks.is_sb3(one) and not type(one).__module__.startswith("eh_")]
    functions = [getattr(layer.wrapper, "__dict__", {}).get("func") for layer in stack.layers]
    footprint = Footprint(foreign, functions)
    with footprint.seeded(seed), networks.evaluating(*members), networks.statistics_kept(footprint):
        yield


def _found_out(actor: Actor, model: Model, worlds: int, team: bool) -> tuple[Actor, Nature]:
    nature = investigate(actor, model, worlds) | Nature(numbered=team)
    if nature.mixes_worlds:
        warnings.warn(
            "the policy's actions depend on other worlds' rows, so it is given one world a call", stacklevel=2
        )
        actor = WorldByWorld(actor)
        nature = investigate(actor, model, min(worlds, _SLOW_WORLDS)) | Nature(numbered=team, mixes_worlds=True)
    return actor, nature


def _exactly(actor: Actor, model: Model, worlds: int, nature: Nature, insisted: bool) -> tuple[Score | str, Nature]:
    """The score, or why there is no exact one; and what the table has added to the policy's nature."""
    # A coin may be tossed and never used, as with an epsilon of 0.
    if idle_coins := insisted and nature.coins and actor.nature is None:
        nature = dataclasses.replace(nature, coins=False)
    while not nature.why_not_exact:
        table = Table(actor, model, worlds, nature.numbered, idle_coins)
        try:
            score = FAMILIES[model.family].score_exactly(table.rule(), model)
            table.confirm()
        except UnsteadyError as error:
            if nature | error.nature == nature:
                return str(error), nature
            nature |= error.nature
        except NotApplicableError as error:
            return str(error), nature
        else:
            if idle_coins:
                warnings.warn("the policy draws random numbers; none was seen to change an action", stacklevel=4)
            if nature.counts:
                message = "a number in the policy changes with each call, though no action was seen to; if it changes"
                warnings.warn(f"{message} its ways later, say method='simulate' with enough slots", stacklevel=4)
            return score, nature
    return nature.why_not_exact, nature


def _simulated(actor: Actor, seating: Seating, nature: Nature, budget: Budget, seed: int, patient: bool) -> Score:
    model, first = seating.model, scoring_seed(seed)
    steadier, actor.rng = FAMILIES[model.family].steadier(model), np.random.default_rng(seed)
    budget = dataclasses.replace(budget, burn_in=max(budget.burn_in, 2 * nature.changes_at))
    batches = (
        [(1, first + world) for world in range(budget.worlds)] if _apart(actor, nature) else [(budget.worlds, first)]
    )
    players = (Player(actor, model.make_worlds(n), own, seating.central, True, steadier) for n, own in batches)
    return measure(players, budget, shared_luck=nature.coins and not actor.piecewise, patient=patient)


def _apart(actor: Actor, nature: Nature) -> bool:
    """Memory that is kept for one world must meet the worlds one after another."""
    return actor.piecewise and nature.memory


def assess(
    policy: Any,
    model: Model,
    stack: Stack | None = None,
    *,
    method: Method = "auto",
    central: bool | None = None,
    deterministic: bool = True,
    seed: int = 0,
    worlds: int | None = None,
    slots: int | None = None,
    patient: bool = True,
) -> Assessment:
    """`stack` holds the wrappers that the task came in. Unless `patient`, a drifting run is taken as it is."""
    check_method(method, worlds, slots)
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    stack, budget, seed = (
        stack or Stack(),
        FAMILIES[model.family].budget(model),
        check_count("seed", seed, 0, MAX_RUN_SEED),
    )
    budget = dataclasses.replace(budget, worlds=int(worlds or budget.worlds), slots=int(slots or budget.slots))
    slow = dataclasses.replace(budget, worlds=int(worlds or min(budget.worlds, _SLOW_WORLDS)))
    if slots is not None and model.terminates and patient:
        warnings.warn("slots has no effect where episodes end; use worlds", stacklevel=3)
    with _left_as_it_was(policy, stack, seed), Seating(policy, model, stack, central, deterministic) as seating:
        actor: Actor | None = None
        if seating.separate:
            result: Score | str = f"{names(seating.separate)} has memory, coins or a step of its own"
            nature = Nature(memory=True, central=seating.central)
        else:
            team = is_team(policy) and len(set(map(id, members_of(policy)))) > 1
            actor, nature = _found_out(seating.actor(budget.worlds, seed), model, budget.worlds, team)
            nature |= Nature(central=seating.central)
            if seating.ignored:
                result = f"{names(seating.ignored)} could not be applied"
            elif seating.stale:
                result = f"the policy reads {seating.stale} of the env that was given"
            elif method == "simulate":
                result = "simulation was asked for"
            else:
                result, nature = _exactly(actor, model, budget.worlds, nature, method == "exact")
        if isinstance(result, str):
            if method == "exact":
                raise NotApplicableError(f"no exact score: {result}")
            if actor is None:
                score = measure(seating.separate_envs(slow.worlds, seed), slow, shared_luck=True, patient=patient)
            else:
                score = _simulated(actor, seating, nature, slow if _apart(actor, nature) else budget, seed, patient)
            result, nature = dataclasses.replace(score, reason=result), nature | Nature(central=seating.peeked)
    return Assessment(dataclasses.replace(result, trace_part=model.scored_part), nature, actor, seating.central)


def score_policy(policy: Any, model: Model, **options: Any) -> Score:
    """The score alone. The options are those of `assess`."""
    return assess(policy, model, **options).score


def memoryless_rule(policy: Any, model: Model) -> Rule:
    """The policy as a function of one node's observation. Raises `NotApplicableError` if it is not one."""
    worlds = FAMILIES[model.family].budget(model).worlds
    with _left_as_it_was(policy, Stack(), 0), Seating(policy, model, Stack(), None, True) as seating:
        actor = seating.actor(worlds, 0)
        nature = investigate(actor, model, worlds)
    if seating.central or dataclasses.replace(nature, counts=False) != Nature():
        raise NotApplicableError(nature.why_not_exact or "the nodes do not share one rule")
    rule = Table(actor, model, worlds, False).rule()
    return rule.unchecked or rule


def read_as_rule(policy: Any, model: Model, central: bool | None, read: Callable[[Rule], Read]) -> Read:
    """What `read` makes of a memoryless policy, whose nodes may differ. Its answers are checked as for a score."""
    worlds = FAMILIES[model.family].budget(model).worlds
    with _left_as_it_was(policy, Stack(), 0), Seating(policy, model, Stack(), central, True) as seating:
        actor, nature = _found_out(seating.actor(worlds, 0), model, worlds, is_team(policy))
        nature |= Nature(central=seating.central, numbered=isinstance(actor, PerNode))
        if nature.why_not_exact:
            raise NotApplicableError(nature.why_not_exact.replace("an exact score", "a table"))
        table = Table(actor, model, worlds, nature.numbered)
        result = read(table.rule())
        table.confirm()
    return result
