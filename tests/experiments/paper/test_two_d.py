import math

import pytest
from command import localmo
from matplotlib.image import imread


def test_the_command_draws_the_closed_forms(tmp_path):
    keys = ["theta=0.7", "L=2", "R=3", "G=[20,0]", "steps=30"]
    metrics = localmo(tmp_path, "experiment=two_d", *(f"experiment.{key}" for key in keys))

    free, pulled = metrics["local_lmo"]
    assert (pulled["G"], len(pulled["gap"])) == (20, 31)
    u = 3.0
    for gap, rho in zip(pulled["gap"], pulled["rho"], strict=True):
        slope = math.hypot(2 * u**0.7, 20)
        assert (gap, rho) == pytest.approx(((u / 3) ** 1.7, 2 * u**0.7 / slope), rel=1e-9)
        u -= 2 / 1.7 * u**1.7 / slope
    geometric = [(0.7 / 1.7) ** (1.7 * step) for step in range(len(free["gap"]))]
    assert free["gap"] == pytest.approx(geometric, rel=1e-9, abs=0)
    assert metrics["polyak_cut"]["gap"] == pytest.approx(geometric, rel=1e-9, abs=0)
    assert imread(tmp_path / "two_d.png").std() > 0.05


@pytest.mark.parametrize("key", ["theta=0", "theta=1.5", "L=-1", "R=far", "G=[1,-1]", "G=[]", "steps=0"])
def test_a_bad_key_is_named(tmp_path, key):
    with pytest.raises(SystemExit, match=f"experiment.{key.partition('=')[0]}"):
        localmo(tmp_path, "experiment=two_d", f"experiment.{key}")
