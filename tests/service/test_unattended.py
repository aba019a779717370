"""The short versions of scripts/benchmarks/year.py."""

import sys

import pytest
from simulated_year import simulate


def test_a_year_in_brief(tmp_path):
    spans = [("2023-03-25 05:00", "2023-03-26 11:00"), ("2023-10-28 05:00", "2023-10-29 11:00")]
    outcome = simulate(tmp_path, spans)
    assert list(outcome.issued) == list(outcome.expected)
    assert {"stale", "no_nwp", "fallback"} <= outcome.warnings
    assert len(outcome.retrainings) == 2
    assert len(outcome.gaps) > 1 and max(outcome.gaps.values()) < 1e-5


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_kills_and_a_full_disk(plants, tmp_path):
    from kills import Rig

    rig = Rig(
        plants / "run", {"sites": plants / "sites.csv", "site": "roof"}, tmp_path, "2023-05-15"
    )
    rig.kill(times=3)
    assert rig.served
    rig.fill_disk()
