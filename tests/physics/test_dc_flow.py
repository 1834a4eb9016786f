import numpy as np
import pytest
from grids import two_buses
from peers import pypower_case
from pypower.api import makePTDF, ppoption, rundcpf

from ilmgym import InputError
from ilmgym.data.networks.sources import BUNDLED
from ilmgym.physics.dc_flow import dc_flow, outage_factors, transfer_factors

NE39 = BUNDLED["ne39_wu"]()
NET = NE39.replace(shift=0.1 * (np.arange(46) == 5), shunt_mw=2, va_start=NE39.va_start + 0.3)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_flows_and_angles_equal_pypowers():
    loads, out = NET.load_mw * np.array([[0.8], [1.1]]), np.arange(46) == 7
    flow = dc_flow(NET, loads, branch_out=out)
    for s, load_mw in enumerate(loads):
        case = pypower_case(NET, load_mw=load_mw, branch_out=out)
        peer = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        assert flow.from_mw[s] == pytest.approx(peer["branch"][:, 13], abs=1e-8)
        assert np.degrees(flow.va[s]) == pytest.approx(peer["bus"][:, 8])


def test_transfer_factors_equal_pypowers():
    case = pypower_case(NET)
    expected = makePTDF(case["baseMVA"], case["bus"], case["branch"], NET.slack_bus)
    assert transfer_factors(NET) == pytest.approx(expected, abs=1e-10)
    assert transfer_factors(NET, [9, 2]) == pytest.approx(expected[[9, 2]], abs=1e-10)


def test_outage_factors_equal_solving_each_outage():
    before, factors = dc_flow(NET).from_mw[0], outage_factors(NET)
    splitting = np.isnan(factors).all(axis=0)
    assert splitting.sum() == 11
    for k, name in enumerate(NET.branch_names):
        if splitting[k]:
            with pytest.raises(InputError, match="no path to a slack"):
                dc_flow(NET, branch_out=name)
        else:
            after = dc_flow(NET, branch_out=name).from_mw[0]
            assert before + factors[:, k] * before[k] == pytest.approx(after, abs=1e-7)
    assert outage_factors(NET, [9, 2]) == pytest.approx(factors[:, [9, 2]])


def test_a_branch_without_reactance_is_refused():
    with pytest.raises(InputError, match="needs a reactance on 10-20"):
        dc_flow(two_buses(branch_x=0, branch_r=0.1))
