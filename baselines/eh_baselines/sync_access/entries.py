"""The SYNC network's baselines and bounds."""

from functools import partial

from eh_baselines.core.access import CENTRAL, HISTORY
from eh_baselines.core.entries import Entries
from eh_baselines.sync_access import (
    best_response,
    centralized,
    constant,
    external,
    hidden_harvest,
    mps_solvers,
    orthogonal,
    relaxation,
)
from eh_baselines.sync_access.network import check_levels

ENTRIES = Entries()
baseline = partial(ENTRIES.baseline, sees="its battery and the last SYNC", check=check_levels)
bound = partial(ENTRIES.bound, sees="every policy")
search = partial(baseline, check=external.check, slow=lambda model: True)

baseline("random", constant.random, sees="nothing")
baseline("symmetric", constant.symmetric, sees="nothing")
baseline(
    "orthogonal", orthogonal.orthogonal, sees="its battery and turn", check=orthogonal.check, slow=orthogonal.is_slow
)
search("mps-parametric", mps_solvers.mps_parametric)
search("mps-wcsp", mps_solvers.mps_wcsp, check=mps_solvers.check_wcsp)
search("mps", mps_solvers.mps)
baseline("best-response", best_response.best_response, check=best_response.check, slow=best_response.is_slow)
baseline(
    "centralized",
    centralized.centralized,
    sees="every battery",
    uses={CENTRAL},
    check=centralized.check,
    slow=centralized.is_slow,
)

bound(
    "hidden-harvest",
    hidden_harvest.hidden_harvest,
    sees="any decentralised policy",
    covers=HISTORY,
    check=hidden_harvest.check,
    slow=hidden_harvest.is_slow,
)
bound("centralized", centralized.centralized_bound, check=centralized.check, slow=centralized.is_slow)
bound("relaxation", relaxation.relaxation, check=check_levels)
