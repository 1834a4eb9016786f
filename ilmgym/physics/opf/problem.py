"""A built nonlinear programme: solved by Ipopt from one start or several, cold or warm."""

import io
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from ilmgym.arrays import Floats
from ilmgym.errors import InputError, unknown
from ilmgym.progress import progress_bar

Status = Literal["optimal", "infeasible", "failed", "unverified"]

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the working folder must not change results
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "max_iter": 300,
    "bound_relax_factor": 1e-10,
    "honor_original_bounds": "yes",
    # Models are scaled by their authors, so MUMPS's own scaling and refinement only cost time.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_mem_percent": 100,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_init": 1e-5,
    "max_iter": 60,
}
# A later start replaces an earlier one only if it is better by more than rounding.
_RELATIVE_TIE = 1e-8
_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGALRM")]
_LONG_SOLVE = 2000  # variables times starts at which a solve takes seconds


class Layout:
    """Where each named part lies in the solver's flat vectors, with its scale and default."""

    def __init__(self) -> None:
        self.variables: dict[str, slice] = {}
        self.parameters: dict[str, slice] = {}
        self.constraints: dict[str, slice] = {}
        self.reports: dict[str, slice] = {}
        self.variable_scale = self.constraint_scale = self.spread = self.defaults = np.empty(0)

    def names(self) -> list[str]:
        return [*self.variables, *self.parameters, *self.constraints, *self.reports]

    def place(self, slices: dict[str, slice], name: str, size: int, **vectors: Any) -> None:
        """Append a part to `slices`, and its entries to each of the named `vectors`."""
        if name in self.names():
            raise ValueError(f"the model already has a part named {name!r}")
        end = max((each.stop for each in slices.values()), default=0)
        slices[name] = slice(end, end + size)
        for vector, values in vectors.items():
            setattr(self, vector, np.append(getattr(self, vector), np.broadcast_to(values, size)))


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum, or the last iterate if `status` is not "optimal".

    `solution[name]` is the value of a variable, parameter, constraint, cost or report.
    """

    status: Status
    """"infeasible" is Ipopt's local verdict; "unverified" means that the power flow disagreed."""
    objective: float
    iterations: int
    message: str
    """Ipopt's own word for how it ended."""
    layout: Layout = field(repr=False)
    vectors: dict[str, Floats] = field(repr=False)
    """The solver's scaled x, p, g, their multipliers lam_x, lam_p, lam_g, and the reports."""

    @property
    def ok(self) -> bool:
        return self.status == "optimal"

    def __getitem__(self, name: str) -> Floats:
        if name in self.layout.reports:
            return self.vectors["reports"][self.layout.reports[name]].copy()
        if name in self.layout.parameters:
            return self.vectors["p"][self.layout.parameters[name]].copy()
        vector, place, scale = _locate(self.layout, name)
        return self.vectors[vector][place] * scale

    def dual(self, name: str) -> Floats:
        """The rise of the objective for each unit by which a bound or a parameter is raised.

        For a variable or constraint, that is the bound which binds: a floor's dual is positive and
        a ceiling's negative. For a parameter, its effect through bounds is not counted.
        """
        if name in self.layout.parameters:
            return -self.vectors["lam_p"][self.layout.parameters[name]]
        vector, place, scale = _locate(self.layout, name)
        return -self.vectors[f"lam_{vector}"][place] / scale


class _Instance(NamedTuple):
    """One solve's numbers in the solver's scale, named as casadi names them."""

    p: Floats
    lbx: Floats
    ubx: Floats
    lbg: Floats
    ubg: Floats
    x0: Floats


@dataclass(eq=False)
class Problem:
    """Made by `Model.build`. No solve affects another, and a problem pickles and copies."""

    layout: Layout
    nlp: ca.Function
    limits: ca.Function
    reports: ca.Function
    verifiers: tuple[Callable[[Solution], bool], ...]
    ipopt_options: dict[str, Any]
    _solvers: dict[bool, ca.Function] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": {}}

    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        start: Solution | Mapping[str, Any] | None = None,
        starts: int = 1,
        seed: int = 0,
    ) -> Solution:
        """The best verified local optimum of `starts` tries, all but the first from random points.

        `parameters` replace defaults. `bounds` replace the (lower, upper) of variables and
        constraints, where None keeps that side. `start` is either values for some variables, or
        an earlier solution, whose primal and dual values start the first try; if that try fails,
        it is repeated cold. If no try succeeds, the first one's outcome is returned.
        """
        guesses = start if isinstance(start, Mapping) else {}
        instance = self._instance(parameters or {}, bounds or {}, guesses)
        with bar_if_long("Optimising the AC network", instance.x0.size, starts) as show:
            best = self._run(instance, start) if isinstance(start, Solution) else None
            if best is None or not best.ok:
                best = self._run(instance)
            for done, point in enumerate(self._random_points(instance, starts - 1, seed), 1):
                show(done)
                rival = self._run(instance._replace(x0=point))
                tie = _RELATIVE_TIE * (1 + abs(best.objective))
                if rival.ok and (not best.ok or rival.objective < best.objective - tie):
                    best = rival
        return best

    def _instance(
        self, parameters: Mapping[str, Any], bounds: Mapping[str, Any], guesses: Mapping[str, Any]
    ) -> _Instance:
        layout = self.layout
        p = layout.defaults.copy()
        for name, values in parameters.items():
            _assign(p, layout.parameters, "parameter", name, values)
        lbx, ubx, lbg, ubg, x0 = (each.full().ravel() for each in self.limits(p))
        for name, sides in bounds.items():
            slices = layout.variables | layout.constraints
            targets = (lbx, ubx) if name in layout.variables else (lbg, ubg)
            for target, values in zip(targets, sides, strict=True):
                if values is not None:
                    _assign(target, slices, "variable or constraint", name, values)
        for name, values in guesses.items():
            _assign(x0, layout.variables, "variable", name, values)
        per_x, per_g = 1 / layout.variable_scale, 1 / layout.constraint_scale
        return _Instance(p, lbx * per_x, ubx * per_x, lbg * per_g, ubg * per_g, x0 * per_x)

    def _random_points(self, instance: _Instance, count: int, seed: int) -> Iterator[Floats]:
        reach = self.layout.spread / self.layout.variable_scale
        centre = np.clip(instance.x0, instance.lbx, instance.ubx)
        low, high = (
            np.maximum(instance.lbx, centre - reach),
            np.minimum(instance.ubx, centre + reach),
        )
        unbounded = ~np.isfinite(high - low)
        low[unbounded] = high[unbounded] = centre[unbounded]
        generator = np.random.default_rng(seed)
        for _ in range(count):
            yield low + (high - low) * generator.random(low.size)

    def _run(self, instance: _Instance, warm: Solution | None = None) -> Solution:
        if (instance.lbx > instance.ubx).any() or (instance.lbg > instance.ubg).any():
            return self._contradictory(instance)
        arguments = instance._asdict()
        if warm is not None:
            arguments |= {f"{name}0": warm.vectors[name] for name in ("x", "lam_x", "lam_g")}
        with _interruptible():
            solver = self._solver(warm is not None)
            found = {name: each.full().ravel() for name, each in solver(**arguments).items()}
        statistics = solver.stats()
        message = statistics["return_status"]
        status: Status = "infeasible" if message == "Infeasible_Problem_Detected" else "failed"
        if message in ("Solve_Succeeded", "Solved_To_Acceptable_Level"):
            status = "optimal"
        vectors = found | self._evaluated(found["x"], instance.p)
        iterations = statistics.get("iter_count", 0)
        solution = Solution(status, float(found["f"][0]), iterations, message, self.layout, vectors)
        if solution.ok and not all(verifier(solution) for verifier in self.verifiers):
            return replace(solution, status="unverified")
        return solution

    def _contradictory(self, instance: _Instance) -> Solution:
        """The outcome when a lower bound is above its upper bound, which casadi would raise."""
        sizes = {"lam_x": instance.x0.size, "lam_g": instance.lbg.size, "lam_p": instance.p.size}
        vectors = {name: np.zeros(size) for name, size in sizes.items()}
        vectors |= self._evaluated(instance.x0, instance.p)
        return Solution("infeasible", np.inf, 0, "Inconsistent_Bounds", self.layout, vectors)

    def _evaluated(self, x: Floats, p: Floats) -> dict[str, Floats]:
        reports, g = (each.full().ravel() for each in self.reports(x, p))
        return {"x": x, "p": p, "g": g, "reports": reports}

    def _solver(self, warm: bool) -> ca.Function:
        if warm not in self._solvers:
            options: dict[str, Any] = {
                "ipopt": _OPTIONS | (_WARM_OPTIONS if warm else {}) | self.ipopt_options,
                "print_time": False,
                "show_eval_warnings": False,
                "inputs_check": False,  # it warns of more equations than free variables
            }
            for other in self._solvers.values():  # the derivatives take most of the building
                names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
                options |= {key: other.get_function(name) for key, name in names.items()}
            self._solvers[warm] = ca.nlpsol("opf", "ipopt", self.nlp, options)
        return self._solvers[warm]


def bar_if_long(
    label: str, variables: int, tries: int = 1
) -> AbstractContextManager[Callable[[float], None]]:
    """A progress bar over the tries. A single one has no known length, so its bar only pulses."""
    if variables * tries < _LONG_SOLVE:
        return nullcontext(lambda done: None)
    return progress_bar(label, tries if tries > 1 else None)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Raise again what a signal's handler raised, such as the KeyboardInterrupt of Ctrl-C.

    casadi stops Ipopt at such an exception, but then drops it, prints a warning about its own
    source, and reports a failed solve.
    """
    raised: list[BaseException] = []
    stderr = sys.stderr

    def recording(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except BaseException as error:
            raised.append(error)
            sys.stderr = io.StringIO()
            raise

    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():  # no other thread runs handlers
        handlers = {each: found for each in _SIGNALS if callable(found := signal.getsignal(each))}
    try:
        for number in handlers:
            signal.signal(number, recording)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            sys.stderr = stderr
            raise raised[0] from None


def _locate(layout: Layout, name: str) -> tuple[str, slice, Floats]:
    """The vector that holds a variable or constraint, its place there, and its scale."""
    if name in layout.variables:
        return "x", layout.variables[name], layout.variable_scale[layout.variables[name]]
    if name in layout.constraints:
        return "g", layout.constraints[name], layout.constraint_scale[layout.constraints[name]]
    raise unknown("part of the model", name, layout.names())


def _assign(vector: Floats, slices: dict[str, slice], kind: str, name: str, values: Any) -> None:
    if name not in slices:
        raise unknown(kind, name, slices)
    target, values = vector[slices[name]], np.ravel(np.asarray(values, dtype=float))
    if values.size not in (1, target.size):
        raise InputError(f"{kind} {name!r} has {target.size} entries, not {values.size}")
    if np.isnan(values).any():
        raise InputError(f"{kind} {name!r} was given NaN; give numbers")
    target[:] = values
