import numpy as np
import pytest

import ilmgym
from ilmgym.plugins.checks import make_checks


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("vsm", {"vsm_direction": "proportional", "required_vsm_percent": 11}),
        ("vsm", {"vsm_direction": "4=1,8=2", "required_vsm_percent": 9}),
        ("cct", {"required_cct_s": 0.17}),
        ("cct", {"required_cct_s": 0.15, "damping_per_s": 0, "horizon_s": 1.5}),
    ],
)
def test_stopping_early_changes_no_verdict_and_no_shortfall(name, settings):
    net = ilmgym.load_network("ne39_wu")
    generator = np.random.default_rng(0)
    level = generator.uniform(0.93, 1.03, (60, 1))
    factor = level * generator.uniform(0.99, 1.01, (60, net.n_bus))
    flow = ilmgym.physics.power_flow(
        net, factor * net.load_mw, factor * net.load_mvar, gen_mw=level * net.gen_mw
    )
    check = make_checks([name], net, settings)[name]
    whole, quick = check.margins(flow), check.broken_margins(flow)
    assert 5 < (whole < 0).sum() < 55
    assert not np.allclose(quick, whole)
    np.testing.assert_array_equal(quick < 0, whole < 0)
    np.testing.assert_allclose(np.minimum(quick, 0), np.minimum(whole, 0), atol=1e-7)
