"""The outputs' derivatives by the knots of a history, without a solve for each knot.

A knot only scales a short pulse of the loads. In the modes of a small system, the responses to all
these pulses come from one pass over the run.
"""

import numpy as np

from trrbml.linalg.field import Field
from trrbml.models.linear.system import System, Thetas
from trrbml.schemes.modes import ModalSolver
from trrbml.schemes.pulses import pulse_responses


def driving_knots(system: System, slopes: Thetas) -> np.ndarray:
    """Tell which parameters are knots that enter the loads and the direct outputs alone."""
    knots = system.terms.box.is_knot
    return knots & ~slopes.in_operator() if knots.any() else knots


def probe_loads(system: System, slopes: Thetas) -> list[Field]:
    """Return, for each history, a load whose response shows the responses to all its knots.

    The knots get random signs. So the squared error that a basis leaves in this one response is,
    on average, the sum of those that it leaves in theirs.
    """
    loads, random = [], np.random.default_rng(0)
    for places in system.terms.box.histories.values():
        by_knot = slopes.load[:, places]
        sizes = system.terms.load.lengths @ np.abs(by_knot)
        # Uneven values keep a history of two knots from being constant, which a steady start
        # would balance. Each knot counts alike, however short its pulse.
        values = random.choice([-1, 1], len(places)) * random.uniform(0.5, 1, len(places))
        if sizes.any():
            weights = by_knot @ (values / np.where(sizes > 0, sizes, np.inf))
            loads.append(system.terms.load.field(weights, system.loads))
    return loads


def add_responses(
    system: System, modes: ModalSolver, thetas: Thetas, slopes: Thetas, out: np.ndarray
) -> None:
    """Fill the zeros ``out[j, :, i]`` with what output j sees of the state's derivative by knot i.

    ``slopes`` has a column for each i, and the outputs are those before the lags.
    """
    terms, first = system.terms, int(system.terms.operator.from_start)
    if not (pulses := terms.load.derivatives(slopes.load)):
        return
    of_state, of_rate = system.output_matrices(thetas)
    loads = [(pulse[first:], system.loads[v] @ modes.vectors) for v, pulse in pulses.items()]
    weights = modes.mass, modes.stiffness
    pulse_responses(terms.scheme, weights, loads, of_state @ modes.vectors, out[:, first:])
    if len(rated := np.flatnonzero(of_rate.any(axis=1))):
        seen = np.zeros_like(out[rated, first:])
        pulse_responses(terms.scheme, weights, loads, of_rate[rated] @ modes.vectors, seen)
        for output, courses in zip(rated, seen, strict=True):
            out[output, first:] += terms.scheme.derivative(courses)
    if terms.steady:
        start = sum(pulse[:1].T @ system.loads[v][None] for v, pulse in pulses.items())
        out[:, 0] = of_state @ system.steady_solver(thetas).solve(np.asarray(start)).T


def add_direct(system: System, slopes: Thetas, out: np.ndarray) -> None:
    """Add what the knots give to the outputs without passing through the state."""
    terms = system.terms
    for owner, pulses in terms.direct.derivatives(slopes.direct).items():
        entries, vector = pulses.tocoo(), terms.direct_vectors[owner]
        out[:, entries.row, entries.col] += np.outer(vector, entries.data)
