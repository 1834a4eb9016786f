import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from ilmgym import InputError
from ilmgym.physics.drawing import _positions, bus_positions, draw_network
from ilmgym.physics.network import Network


def network(n_bus, starts, ends):
    branches = {"branch_from": starts, "branch_to": ends, "branch_x": 0.1, "rating_mva": 100}
    return Network(bus_ids=np.arange(n_bus) + 1, gen_bus=[0], **branches)


def lattice(side):
    bus = np.arange(side**2).reshape(side, side)
    starts, ends = (np.r_[bus[part].ravel(), bus.T[part].ravel()] for part in np.s_[:-1, 1:])
    return network(side**2, starts, ends)


def red_pixels(net, loading, **options):
    canvas = FigureCanvasAgg(Figure(figsize=(5, 4), dpi=80))
    draw_network(canvas.figure.subplots(), net, loading, **options)
    canvas.draw()
    red, green, _, _ = np.asarray(canvas.buffer_rgba()).reshape(-1, 4).T
    return np.sum((red > 200) & (green < 50))


@pytest.mark.parametrize("side", [4, 25])
def test_a_lattice_is_laid_out_as_one_and_always_the_same(side):
    net = lattice(side)
    points = bus_positions(net)
    lengths = np.linalg.norm(points[net.branch_from] - points[net.branch_to], axis=1)
    assert lengths.max() < 2 * lengths.min() and pdist(points).min() > 0.5
    assert bus_positions(net.replace(load_mw=1)) is points
    _positions.cache_clear()
    assert np.array_equal(bus_positions(net), points)


@pytest.mark.parametrize("side", [4, 25])
def test_red_means_overloaded(side):
    net = lattice(side)
    loading = np.linspace(0, 1, net.n_branch)
    assert red_pixels(net, loading) == 0
    loading[3] = 1.2
    assert red_pixels(net, loading, legend=False) > 10
    assert red_pixels(net, loading, branch_out=[3]) == 0


@pytest.mark.parametrize("shape", [(1, [], []), (2, [0, 1], [1, 0]), (5, [0, 2], [1, 3])])
def test_lone_buses_parallel_branches_islands_and_dollars_are_drawn(shape):
    net, text = network(*shape), r"$\nonsense$"
    assert np.all(pdist(bus_positions(net)) > 0.5)
    options = {"title": text, "labels": {0: text}, "marks": {text: [0], "none": []}}
    assert red_pixels(net, np.full(net.n_branch, np.nan), **options) == 0


def test_a_batch_of_loadings_is_refused():
    with pytest.raises(InputError, match="one scenario"):
        red_pixels(lattice(2), np.zeros((3, 4)))
