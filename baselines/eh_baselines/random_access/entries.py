"""The collision channel's baselines and bounds."""

from functools import partial

from eh_baselines.core.access import CLOCK, MEMORY, NOTHING
from eh_baselines.core.entries import Entries
from eh_baselines.random_access import ascent, bounds, decentralized, simple, sne, tdma, time_of_day
from eh_baselines.random_access.chain import check_chain_size

ENTRIES = Entries()
baseline = partial(ENTRIES.baseline, sees="its battery, packet and scenario", check=check_chain_size)
bound = partial(ENTRIES.bound, sees="every policy")

baseline("random", simple.random, sees="nothing")
baseline("network-balanced", simple.network_balanced, sees="its packet")
baseline("energy-balanced", simple.energy_balanced, sees="its packet and scenario")
baseline("heuristic", simple.heuristic, sees="its packet and scenario")
baseline("sne", sne.sne)
baseline("global-optimum", ascent.global_optimum, slow=lambda model: model.capacity > 5000)
baseline("scenario-aware", ascent.scenario_aware, check=ascent.check_scenario_aware)
baseline(
    "time-of-day",
    time_of_day.time_of_day,
    sees="its battery, packet, scenario and the time of day",
    check=time_of_day.check,
    slow=time_of_day.is_slow,
)
baseline("tdma", tdma.tdma, sees="its number and a common clock too", uses={CLOCK}, check=tdma.check)

bound("symmetric", bounds.symmetric, sees="one shared memoryless policy", covers=NOTHING, check=bounds.check_symmetric)
bound(
    "decentralized",
    decentralized.decentralized,
    sees="any policy on the observations, with memory, node numbers and a clock",
    covers={MEMORY, CLOCK},
    check=decentralized.check,
    slow=decentralized.is_slow,
    on_traces=True,
)
bound("genie", bounds.genie)
bound(
    "clairvoyant", bounds.clairvoyant, check=bounds.check_clairvoyant, slow=bounds.is_clairvoyant_slow, on_traces=True
)
