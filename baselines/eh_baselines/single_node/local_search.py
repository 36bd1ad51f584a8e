"""Algorithm 1: improve one mean draw at a time, from the balanced policy, until none improves.

Every candidate is evaluated exactly (eq. 14 and 15). The result is a local optimum of eq. 13. Intervals
are swept from LOW up in the outer loop: HIGH first gets stuck when the gauge errs.
"""

from pydantic import PositiveInt

from eh_baselines.errors import check_size
from eh_baselines.single_node.problem import Problem, chain_work, check_chain_size, context_count
from eh_baselines.single_node.spending import RuleName, Spending
from eh_baselines.single_node.tables import design_problem, table_solution
from eh_baselines.solution import Solution
from eh_envs.arrays import Array
from eh_envs.single_node.model import SingleNodeModel

MAX_SWEEP_WORK = 2e12
# An evaluation's fixed cost, in multiplications.
CALL_WORK = 300_000
STRICT_GAIN = 1e-12


def sweep_work(model: SingleNodeModel) -> int:
    candidates = len(model.interval_starts) * context_count(model) * (model.max_draw + 1)
    return candidates * (chain_work(model) + CALL_WORK)


def check(model: SingleNodeModel) -> None:
    check_chain_size(model)
    check_size("operations in a sweep", sweep_work(model), MAX_SWEEP_WORK, "use fewer intervals or 'perfect-soc'")


def is_slow(model: SingleNodeModel) -> bool:
    return sweep_work(model) > 2e10


def search(problem: Problem, spending: Spending, max_sweeps: int = 200) -> tuple[Array, int, bool]:
    choices = spending.balanced_choices()
    best = problem.gain(spending.summary(choices))
    unimproved = 0
    for step in range(max_sweeps * choices.size):
        sweep, place = divmod(step, choices.size)
        reading, context = divmod(place, problem.contexts)
        trial = choices.copy()
        unimproved += 1
        for mean_draw in spending.options(reading):
            trial[reading, context] = mean_draw
            gain = problem.gain(spending.summary(trial))
            if gain > best * (1 + STRICT_GAIN):
                best, choices[reading, context], unimproved = gain, mean_draw, 1
        # Every entry has now been tried against the present policy, so the rest of the sweep would be idle.
        if unimproved == choices.size:
            return choices, sweep + 1, True
    return choices, max_sweeps, False


def local_search(
    model: SingleNodeModel, *, rule: RuleName = "lp", assume_iid: bool = False, max_sweeps: PositiveInt = 200
) -> Solution:
    problem = design_problem(model, assume_iid)
    spending = Spending(problem, rule)
    choices, sweeps, converged = search(problem, spending, max_sweeps)
    details = {"mean_draws": spending.mean_draws(choices).tolist()}
    return table_solution(model, spending.table(choices), iterations=sweeps, converged=converged, details=details)
