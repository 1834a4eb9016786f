"""A picture of a network and of how heavily its branches are loaded."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import connected_components, dijkstra

from ilmgym.arrays import Array, Bools, Floats, Ints
from ilmgym.errors import InputError
from ilmgym.physics.network import Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _UNRATED, _OVERLOAD = "#27313d", "#c3c8cf", "#d7191c"
_LOADING = LinearSegmentedColormap.from_list(
    "loading", [(0, "#b9cfe0"), (0.55, "#4585b8"), (0.8, "#e3c04b"), (1, "#f08c1e")]
)
_MARK_COLOURS = ("#1b9e77", "#7b4fb3", "#e7298a", "#8c5a2b")
_MARK_SHAPES = ("o", "D", "h", "p")
_OVERLOADED_ABOVE = 1 + 1e-4
_MOST_NUMBERED_BUSES = 60
_MOST_NAMED_OVERLOADS = 6

# Each bus is placed against its near neighbours and against pivots: every bus, if that is quick.
_MOST_PAIRS = 200_000
_FEWEST_PIVOTS = 20
_PAIR_UPDATES = 15_000_000
_MOST_SWEEPS = 300
_MOST_BUSES_CLEARED = 150
_CLEARANCE = 0.4


def draw_network(
    axes: "Axes",
    network: Network,
    loading: ArrayLike | None = None,
    *,
    branch_out: ArrayLike | None = None,
    marks: Mapping[str, ArrayLike] | None = None,
    labels: Mapping[int, str] | None = None,
    branch_labels: Mapping[int, str] | None = None,
    numbers: bool | None = None,
    title: str = "",
    legend: bool = True,
) -> None:
    """Draw `network` on `axes`, with generators as squares and overloads in red.

    `loading` is each branch's flow over its rating, so 1 is full; NaN is drawn grey. `branch_out`
    and each value of `marks` (a legend entry for some buses) are masks or positions. `labels` and
    `branch_labels` are text by position. `numbers` shows bus numbers, by default if they fit.
    """
    points = bus_positions(network)
    segments = _segments(network, points)
    size = _symbol_size(axes, points)
    out = _mask(branch_out, network.n_branch)
    loads = _loading(network, loading)
    overloaded = (loads > _OVERLOADED_ABOVE) & ~out
    if numbers is None:
        numbers = network.n_bus <= _MOST_NUMBERED_BUSES and size >= 7

    keys = _draw_branches(axes, segments, loads, out, overloaded, size)
    keys += _draw_buses(axes, network, points, size if numbers else 0.6 * size, marks or {})
    if numbers:
        _number_buses(axes, network, points, size)
    for bus, text in (labels or {}).items():
        _tag(axes, points[bus], text, _INK, rise=size / 2 + 7)
    worst = np.flatnonzero(overloaded)[np.argsort(-loads[overloaded])][:_MOST_NAMED_OVERLOADS]
    for branch, text in (branch_labels or {}).items():
        _tag(axes, segments[branch, 1], text, _INK, rise=-12 if branch in worst else 0)
    for branch in worst[::-1]:
        percent = 100 * loads[branch]
        text = f"{percent:.1f}%" if percent < 101 else f"{percent:.0f}%"
        _tag(axes, segments[branch, 1], text, _OVERLOAD, rise=0 if numbers else 9)

    _frame(axes, points, title)
    if legend:
        _draw_key(axes, keys, with_scale=bool(np.isfinite(loads).any()))


def _mask(chosen: ArrayLike | None, size: int) -> Bools:
    mask, chosen = np.zeros(size, dtype=bool), np.ravel([] if chosen is None else chosen)
    mask[chosen if chosen.dtype == bool else chosen.astype(int)] = True
    return mask


def _loading(network: Network, loading: ArrayLike | None) -> Floats:
    """One value a branch, with NaN where there is nothing to show."""
    loads = np.full(network.n_branch, np.nan) if loading is None else np.ravel(loading)
    if loads.size != network.n_branch:
        raise InputError(
            f"loading has {loads.size} values and {network.name} has {network.n_branch} "
            "branches; pass one scenario"
        )
    unrated = np.isinf(network.rating_mva) & (loads == 0)
    return np.where(unrated | np.isinf(loads), np.nan, abs(loads))


def _segments(network: Network, points: Floats) -> Floats:
    """(branch, 3, 2): the ends and the middle, which is moved aside for parallel branches."""
    start, end = np.sort([network.branch_from, network.branch_to], axis=0)
    _, corridor, circuits = np.unique(
        start * network.n_bus + end, return_inverse=True, return_counts=True
    )
    rank = (
        np.argsort(np.argsort(corridor, kind="stable")) - (circuits.cumsum() - circuits)[corridor]
    )
    aside = 0.16 * (rank - (circuits[corridor] - 1) / 2)
    across = (points[end] - points[start])[:, ::-1] * [1, -1]
    middle = (points[start] + points[end]) / 2 + aside[:, None] * across
    return np.stack([points[start], middle, points[end]], axis=1)


def _symbol_size(axes: "Axes", points: Floats) -> float:
    """The width of a bus in points: a part of the space that each one has."""
    room = np.array(axes.get_window_extent().size) * 72 / axes.figure.dpi
    branch_length = (room / (np.ptp(points, axis=0) + 1)).min()
    return float(
        np.clip(min(0.42 * branch_length, 0.4 * np.sqrt(room.prod() / len(points))), 1, 14)
    )


def _draw_branches(
    axes: "Axes", segments: Floats, loads: Floats, out: Bools, overloaded: Bools, size: float
) -> list[Line2D]:
    def draw(chosen: Array, colours: Any, widths: Any, **style: Any) -> None:
        lines = LineCollection(list(segments[chosen]), colors=colours, linewidths=widths, **style)
        axes.add_collection(lines)

    width, bold = max(size / 10, 0.35), max(size / 3.2, 2.0)
    known = np.flatnonzero(np.isfinite(loads) & ~out & ~overloaded)
    known = known[np.argsort(loads[known])]  # the heaviest go on top
    draw(np.isnan(loads) & ~out, _UNRATED, width, zorder=1)
    draw(known, _LOADING(loads[known].clip(0, 1.0)), width * (1 + 1.6 * loads[known]), zorder=2)
    draw(out, _INK, max(width, 1), linestyles=":", zorder=2)
    draw(overloaded, _OVERLOAD, 2.8 * bold, alpha=0.2, capstyle="round", zorder=3)
    draw(overloaded, _OVERLOAD, bold, capstyle="round", zorder=3.5 if size >= 7 else 5.5)
    keys = [Line2D([], [], color=_OVERLOAD, lw=3, label="overloaded")] if overloaded.any() else []
    return keys + ([Line2D([], [], color=_INK, ls=":", label="out")] if out.any() else [])


def _draw_buses(
    axes: "Axes", network: Network, points: Floats, size: float, marks: Mapping[str, ArrayLike]
) -> list[Line2D]:
    def draw(chosen: Bools, shape: str, width: float, name: str, **style: Any) -> Line2D:
        x, y = points[chosen].T
        axes.plot(x, y, shape, markersize=width, clip_on=False, **style)
        return Line2D([], [], ls="", marker=shape, markersize=6, label=name, **style)

    generating = _mask(network.gen_bus, network.n_bus)
    edge = min(size / 12, 0.9)
    draw(~generating, "o", size, "", color="white", mec=_INK, mew=edge, zorder=5)
    keys = [draw(generating, "s", size, "generator", color=_INK, mew=0, zorder=5)]
    for index, (name, buses) in enumerate(marks.items()):
        colour, shape = _MARK_COLOURS[index % 4], _MARK_SHAPES[index % 4]
        if (chosen := _mask(buses, network.n_bus)).any():
            width = 1.3 * size + 4 + 3 * (index % 2)
            style = {"color": colour, "alpha": 0.75, "mew": 0, "zorder": 4.5 - index / 100}
            keys.append(draw(chosen, shape, width, name, **style))
    return keys


def _number_buses(axes: "Axes", network: Network, points: Floats, size: float) -> None:
    ids: Ints = network.bus_ids
    generating = _mask(network.gen_bus, network.n_bus)
    fits = len(str(ids.max())) <= 2
    for point, bus_id, is_generator in zip(points, ids, generating, strict=True):
        axes.annotate(
            str(bus_id),
            point,
            xytext=(0, -0.04 * size if fits else -0.9 * size),
            textcoords="offset points",
            fontsize=0.52 * size,
            color="white" if fits and is_generator else _INK,
            ha="center",
            va="center",
            bbox=None if fits else {"color": "white", "alpha": 0.7, "pad": 0, "lw": 0},
            zorder=6,
        )


def _tag(axes: "Axes", point: Floats, text: str, colour: str, rise: float) -> None:
    axes.annotate(
        text,
        (point[0], point[1]),
        xytext=(0, rise),
        textcoords="offset points",
        fontsize=6.5,
        color=colour,
        ha="center",
        va="center",
        bbox={"boxstyle": "round,pad=0.18", "fc": "white", "ec": colour, "lw": 0.4, "alpha": 0.9},
        zorder=7,
        parse_math=False,
    )


def _frame(axes: "Axes", points: Floats, title: str) -> None:
    margin = 0.3 + 0.02 * np.ptp(points)
    axes.update_datalim([points.min(axis=0) - margin, points.max(axis=0) + margin])
    axes.margins(0)
    axes.autoscale_view()
    axes.set_axis_off()
    if title:
        axes.set_title(title, fontsize=10, parse_math=False)


def _draw_key(axes: "Axes", keys: list[Line2D], with_scale: bool) -> None:
    legend = axes.legend(
        handles=keys,
        loc="upper left",
        bbox_to_anchor=(0, 0),
        ncols=3,
        frameon=False,
        fontsize=7,
        borderaxespad=0,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    if with_scale:
        bar = axes.inset_axes((0.76, -0.03, 0.21, 0.02))
        bar.imshow(
            [np.linspace(0, 1)], _LOADING, Normalize(0, 1), aspect="auto", extent=(0, 1, 0, 1)
        )
        bar.set_xticks([0, 0.5, 1], ["0", "loading", "100%"], fontsize=7)
        bar.set_yticks([])
        bar.tick_params(length=0, pad=2)
        bar.spines[:].set_visible(False)


def bus_positions(net: Network) -> Floats:
    """(bus, 2) read-only coordinates, in which distances follow those in the graph.

    The picture is wider than tall, and a branch is about 1 long.
    """
    return _positions(net.n_bus, net.branch_from.tobytes(), net.branch_to.tobytes())


@lru_cache(maxsize=16)
def _positions(n_bus: int, starts: bytes, ends: bytes) -> Floats:
    graph = _connected_graph(n_bus, np.frombuffer(starts, np.int64), np.frombuffer(ends, np.int64))
    count = min(n_bus, max(_FEWEST_PIVOTS, _MOST_PAIRS // n_bus))
    pivots, hops = _far_apart_pivots(graph, count)
    points = _classical_scaling(hops)
    if n_bus > 1:
        points = _lessen_stress(points, *_pairs(graph, pivots, hops))
    if n_bus <= _MOST_BUSES_CLEARED:
        points = _clear_of_branches(points, *triu(graph).nonzero())
    points -= points.mean(axis=0)
    _, axes = np.linalg.eigh(points.T @ points)
    points = points @ axes[:, ::-1]
    points *= np.where(points[0] > 0, -1, 1) * [1, -1]  # the first bus goes to the upper left
    points.setflags(write=False)
    return points


def _connected_graph(n_bus: int, starts: Ints, ends: Ints) -> csr_array:
    """The branches, with each island tied to the one before so that every distance is finite."""

    def symmetric(starts: Ints, ends: Ints) -> csr_array:
        links = (np.r_[starts, ends], np.r_[ends, starts])
        return csr_array((np.ones(len(links[0])), links), shape=(n_bus, n_bus))

    _, island = connected_components(symmetric(starts, ends))
    firsts = np.unique(island, return_index=True)[1]
    return symmetric(np.r_[starts, firsts[:-1]], np.r_[ends, firsts[1:]])


def _far_apart_pivots(graph: csr_array, count: int) -> tuple[Ints, Floats]:
    """Buses that each lie furthest from those before, and the hops from each to every bus."""
    pivots, hops = [0], [dijkstra(graph, indices=0, unweighted=True)]
    nearest = hops[0]
    while len(pivots) < count:
        pivots.append(int(nearest.argmax()))
        hops.append(dijkstra(graph, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _classical_scaling(hops: Floats) -> Floats:
    """A first guess by pivot multidimensional scaling, shaken so that no two buses coincide."""
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    vectors = np.linalg.svd(centred, full_matrices=False)[0][:, :2]
    points = 0.05 * np.random.default_rng(0).standard_normal((len(vectors), 2))
    return points + vectors * np.sign(vectors[0] + 1e-9) * hops.max() / 2 / abs(vectors).max()


def _pairs(graph: csr_array, pivots: Ints, hops: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Each bus, a bus that it is placed against, their distance and the weight of that term."""
    n_bus = graph.shape[0]
    rank, bus = np.nonzero(hops)
    distance = hops[rank, bus]
    stands_for = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    weight = np.minimum(stands_for[rank], distance**2 / 4).clip(1) / distance**2
    terms = [(bus, pivots[rank], distance, weight)]
    if len(pivots) < n_bus:
        for steps, reach in ((1.0, graph), (2.0, graph @ graph)):
            near, other = triu(reach, k=1).nonzero()
            lengths = np.full(2 * len(near), steps)
            terms.append((np.r_[near, other], np.r_[other, near], lengths, 4 / lengths**3))
    bus, other, distance, weight = (np.concatenate(each) for each in zip(*terms, strict=True))
    return bus, other, distance, weight


def _lessen_stress(
    points: Floats, bus: Ints, other: Ints, distance: Floats, weight: Floats
) -> Floats:
    """Stress majorisation: each bus moves to the weighted mean of where its pairs would put it."""
    share = weight / np.bincount(bus, weight)[bus]
    mean = csr_array((share, (bus, np.arange(len(bus)))))
    z = points @ [1, 1j]
    for _ in range(np.clip(_PAIR_UPDATES // len(bus), 20, _MOST_SWEEPS)):
        anchor = z[other]
        apart = z[bus] - anchor
        z = 0.1 * z + 0.9 * (mean @ (anchor + apart * (distance / (abs(apart) + 1e-9))))
    return np.column_stack([z.real, z.imag])


def _clear_of_branches(points: Floats, starts: Ints, ends: Ints) -> Floats:
    """Move each bus off the branches that only pass it, where it would seem to be connected."""
    z = points @ [1, 1j]
    bus = np.arange(len(z))[:, None]
    passing = (bus != starts) & (bus != ends)
    for _ in range(30):
        along, offset = z[ends] - z[starts], z[:, None] - z[starts]
        away = offset - along * (offset / along).real.clip(0, 1)
        push = 0.15 * passing * away / (abs(away) + 1e-9) * (_CLEARANCE - abs(away)).clip(0)
        z = z + push.sum(axis=1)
        for end in (starts, ends):
            np.subtract.at(z, end, push.sum(axis=0) / 2)
    return np.column_stack([z.real, z.imag])
