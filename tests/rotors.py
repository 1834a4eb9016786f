"""The swing equations by dense matrices and scipy's integrator, in the synchronous frame."""

import numpy as np
from scipy.integrate import solve_ivp


def stays_in_step(check, flow, clearing_s, until_s):
    """For each scenario of `flow`. Only the data of `check` are used, and none of its code."""
    net, machines = check.network, check.machines
    at, inner = machines.buses, 1 / (1j * machines.xd_prime_pu)
    v, output = flow.voltage, (flow.gen_mw + 1j * flow.gen_mvar) / net.base_mva
    emf = v[:, at] + (output / v[:, at]).conj() / inner
    shunts = (flow.load_mw - 1j * flow.load_mvar) / net.base_mva / abs(v) ** 2
    shunts[:, at] += inner
    state = np.r_[np.angle(emf), np.zeros(emf.shape)].ravel()
    widest = np.zeros(len(flow))
    for faulted, span in [(True, (0, clearing_s)), (False, (clearing_s, until_s))]:
        opened = (np.arange(net.n_branch) == check.trip) & (not faulted)
        y = net.admittance_matrix(branch_out=opened).toarray() + shunts[:, None] * np.eye(net.n_bus)
        live = np.flatnonzero((np.arange(net.n_bus) != check.fault) | (not faulted))
        z = np.zeros_like(y)
        z[:, live[:, None], live] = np.linalg.inv(y[:, live[:, None], live])

        def rates(_, state, z=z[:, at[:, None], at]):
            angle, speed = state.reshape(2, *emf.shape)
            e = abs(emf) * np.exp(1j * angle)
            power = (e * (inner * (e - np.einsum("sij,sj->si", z, inner * e))).conj()).real
            push = (output.real - power) * np.pi * check.params.frequency_hz / machines.h_s
            # Time stops for rotors that have slipped, which would spin ever faster.
            pace = np.clip(2 - np.ptp(angle, axis=1, keepdims=True) / (2 * np.pi), 0, 1)
            return np.append(pace * speed, pace * (push - check.params.damping_per_s * speed))

        states = solve_ivp(rates, span, state, "DOP853", rtol=1e-9, atol=1e-9).y
        angles, state = states.reshape(2, *emf.shape, -1)[0], states[:, -1]
        widest = np.maximum(widest, np.ptp(angles, axis=1).max(axis=1))
    return widest < 2 * np.pi


def flows_after(market, state, actions):
    """The power flow of a congestion market's intact network after each action."""
    moves_mw = market._moves_mw(state, actions)
    return market.security.flow(state.conditions.schedule, moves_mw, np.zeros((1, 1), int))
