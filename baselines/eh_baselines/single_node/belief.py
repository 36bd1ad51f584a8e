"""A Bayes filter over the battery, with point-based value iteration (Pineau, Gordon and Thrun, 2003).

The future depends on a draw only through the level that it leaves, so one set of vectors over that level
serves every action. Each round plays the present policy to find the beliefs that it meets, and backs the
vectors up at those. There is no guarantee of optimality: the value is the policy's, by simulation, and
`belief-grid` says how much could be missing.
"""

import numpy as np
from pydantic import PositiveInt

from eh_baselines.errors import check_size
from eh_baselines.scoring import score_policy
from eh_baselines.scoring.simulation import Player
from eh_baselines.single_node import filtering
from eh_baselines.single_node.perfect_soc import exact_optimum
from eh_baselines.single_node.problem import Problem, context_count, shift_matrix
from eh_baselines.single_node.tables import Seen, decode
from eh_baselines.solution import Solution
from eh_envs.arrays import Array
from eh_envs.single_node.model import SingleNodeModel

MAX_BACKUP_SIZE = 3_000_000
_WORLDS, _SLOTS = 32, 200


def _backup_size(model: SingleNodeModel) -> int:
    return (model.capacity + 1) * len(model.draws) * len(model.interval_starts) * context_count(model) ** 2


def check(model: SingleNodeModel) -> None:
    filtering.check_hidden_level(model)
    filtering.check(model)
    check_size("levels × actions × readings × contexts²", _backup_size(model), MAX_BACKUP_SIZE, "use 'memoryless'")


def is_slow(model: SingleNodeModel) -> bool:
    return _backup_size(model) > 200_000


class BeliefPolicy(filtering.FilteringPolicy):
    """`vectors[context]` is [vector, level left]; the context's mode is the one after the draw."""

    def __init__(self, problem: Problem, vectors: list[Array]) -> None:
        super().__init__(problem)
        self._success = problem.context_success.transpose(1, 0, 2).astype(np.float32)
        self._rewards = problem.model.rewards.astype(np.float32)
        self.plans = [_plans(problem, vectors, context) for context in range(problem.contexts)]

    def outlook(self, beliefs: Array, context: int) -> tuple[Array, Array]:
        """[row, action]: the chance of no outage; and [row, vector, action]: the value of what follows."""
        beliefs, plans = beliefs.astype(np.float32), self.plans[context]
        future = beliefs @ plans.reshape(len(plans), -1)
        return beliefs @ self._success[context], future.reshape(len(beliefs), *plans.shape[1:])

    def choose(self, beliefs: Array, seen: Seen) -> Array:
        actions = np.empty(len(beliefs), np.int64)
        for context in np.unique(seen.context):
            rows = seen.context == context
            success, future = self.outlook(beliefs[rows], context)
            actions[rows] = (success * self._rewards[seen.channel[rows]] + future.max(axis=1)).argmax(axis=1)
        return actions


def _plans(problem: Problem, vectors: list[Array], context: int) -> Array:
    """[level, vector, action]: the value of what follows a draw. After an outage the battery is known empty."""
    mode, levels = problem.mode_of[context], problem.levels
    idle, active = vectors[context - mode], vectors[context - mode + problem.modes - 1]
    count = max(len(idle), len(active))
    idle, active = (np.resize(one, (count, levels)).T for one in (idle, active))
    empty = active[0].max()
    # Row 0 of `paid` is an outage, and row m + 1 has m quanta spare before leakage.
    unclipped = shift_matrix(problem.model.leak_law, levels + 1, -1)
    paid = (unclipped @ np.vstack([np.full(count, empty), active])).astype(np.float32)
    plans = paid[np.maximum(problem.spare[:, mode] + 1, 0)].transpose(0, 2, 1).copy()
    plans[:, :, 0] = problem.leak @ idle
    return plans


def _back_up(problem: Problem, policy: BeliefPolicy, points: list[Array], gauge: Array) -> list[Array]:
    rewards, vectors = problem.model.rewards, []
    for context, left in enumerate(points):
        outer, mode = divmod(context, problem.modes)
        rows, total = np.arange(len(left))[:, None], np.zeros_like(left)
        for following in problem.outer_chain[outer].nonzero()[0]:
            harvest, new_context = (
                problem.harvests[following % problem.scenarios],
                following * problem.modes + mode,
            )
            law, arrived = problem.channel_laws[new_context], left @ harvest + 1e-9
            plans, values = policy.plans[new_context].transpose(1, 2, 0), np.zeros_like(left)
            for likelihood in gauge.T:
                success, future = policy.outlook(arrived * likelihood, new_context)
                actions = (success[:, None] * rewards + future.max(axis=1)[:, None]).argmax(axis=-1)
                best_vector = future[rows, :, actions].argmax(axis=-1)
                earned = np.zeros((len(left), problem.actions))
                np.add.at(earned, (rows, actions), law * rewards[np.arange(len(law)), actions])
                planned = np.einsum("c,pce->pe", law, plans[best_vector, actions])
                values += likelihood * (earned @ problem.context_success[:, new_context].T + planned)
            total += problem.outer_chain[outer, following] * (harvest @ values.T).T
        vectors.append(total)
    offset = vectors[0].mean()
    return [one - offset for one in vectors]


def _typical_beliefs(problem: Problem, policy: BeliefPolicy, count: int, seed: int) -> list[Array]:
    """For each context, beliefs in the level left: half as they come, and half far from the others."""
    model = problem.model
    player = Player(policy, model.make_worlds(_WORLDS), seed * _WORLDS, False, True)
    beliefs, contexts = [], []
    for _ in range(_SLOTS):
        player.advance(player.choose())
        seen = decode(model, player.observations)
        beliefs.append(policy.level_left(player.memory, seen))
        contexts.append(player.memory[1] - player.memory[1] % problem.modes + seen.context % problem.modes)
    met, context_of = np.concatenate(beliefs), np.concatenate(contexts)
    met /= np.maximum(met.sum(axis=1, keepdims=True), 1e-300)
    rng, corners = np.random.default_rng(seed), np.eye(problem.levels)[[0, problem.levels // 2, -1]]
    return [
        _spread(np.vstack([corners[:1], rng.permutation(met[context_of == context])[:2000], corners[1:]]), count)
        for context in range(problem.contexts)
    ]


def _spread(candidates: Array, count: int) -> Array:
    shapes = candidates.cumsum(axis=1)
    distance, chosen = np.full(len(candidates), np.inf), []
    for turn in range(count):
        if distance.max() < 1e-3:
            break
        chosen.append(int(np.argmax(distance >= 1e-3 if turn % 2 == 0 else distance)))
        distance = np.minimum(distance, np.abs(shapes - shapes[chosen[-1]]).sum(axis=1))
    return candidates[chosen]


def belief(
    model: SingleNodeModel, *, points: PositiveInt = 96, rounds: PositiveInt = 4, backups: PositiveInt = 40
) -> Solution:
    """`points` beliefs a context are backed up `backups` times in each of `rounds`."""
    check_size("points", points, 1000)
    problem = Problem(model.fitted().replace(hidden_scenario=False, continuous=False))
    left_values = problem.before_harvest(exact_optimum(problem.model)[1].values)
    vectors, gauge = [column[None] for column in left_values.T], problem.gauge.toarray()
    for seed in range(rounds):
        beliefs = _typical_beliefs(problem, BeliefPolicy(problem, vectors), points, seed)
        for _ in range(backups):
            vectors = _back_up(problem, BeliefPolicy(problem, vectors), beliefs, gauge)
    policy = BeliefPolicy(Problem(model), [np.unique(one.round(9), axis=0) for one in vectors])
    return Solution.of(policy, score_policy(policy, model), iterations=rounds * backups)
