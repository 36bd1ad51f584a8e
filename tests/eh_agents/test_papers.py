import csv

import pytest

from eh_agents.papers import single_node, sync_access
from eh_agents.papers.results import Claim, Figure


@pytest.mark.parametrize(
    ("paper", "figures", "failing"),
    [
        ("random-access", (2, 3, 4), ["capacity 1"]),
        ("scheduling", (3,), ["as printed"]),
        ("sync-access-precursor", (3, 4, 5, 6), []),
    ],
)
def test_a_paper_is_drawn_and_its_errata_show(bench, tmp_path, paper, figures, failing):
    claims = bench("reproduce", paper, "--quick", "--out", "out", "--json").json["claims"][paper]
    failed = [claim["text"] for claim in claims if not claim["holds"]]
    assert len(failed) == len(failing) < len(claims) and all(
        words in text for words, text in zip(failing, failed, strict=True)
    )
    for number in figures:
        assert (tmp_path / f"out/{paper}-fig{number}.png").read_bytes().startswith(b"\x89PNG")
        assert all(
            float(row["y"]) >= 0
            for row in csv.DictReader((tmp_path / f"out/{paper}-fig{number}.csv").read_text().splitlines())
        )


@pytest.mark.filterwarnings("ignore::eh_baselines.ConvergenceWarning")
@pytest.mark.parametrize(
    ("part", "figures", "verdicts"),
    [
        (single_node._by_snr, [2], [True, True, False, False, True, True]),
        (single_node._by_error, [4], [True, False]),
        (single_node._by_correlation, [5], [True, True, False]),
        (sync_access._single_slot, [2], [True]),
        (sync_access._courses, [4, 5, 6], [True] * 3),
    ],
)
def test_the_longer_papers_claims_get_the_independent_verdicts(part, figures, verdicts):
    results = list(part(True))
    assert [one.number for one in results if isinstance(one, Figure)] == figures
    assert [one.holds for one in results if isinstance(one, Claim)] == verdicts
