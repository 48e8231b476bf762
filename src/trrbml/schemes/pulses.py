"""What some outputs see of a modal system's responses to many short pulses.

Solving for each pulse over the whole run would cost steps x modes x pulses recurrences. But once a
pulse has ended, each mode only decays, and does so alike for every pulse. So the run is cut into
stretches. In each, the recurrence runs for the free decay and for the few pulses that are on, and
one matrix product gives the outputs of all the earlier ones.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from trrbml.schemes.protocol import Scheme

_PULSES_PER_STRETCH, _STRETCH_LIMITS = 3, (48, 512)
"""A stretch spans about so many pulses, and has a number of coordinates between these."""
_DECAYED = 1e-30
"""What has decayed to this share counts as zero, as arithmetic on subnormal numbers is slow."""


def pulse_responses(
    scheme: Scheme,
    modes: tuple[np.ndarray, np.ndarray],
    loads: Sequence[tuple[sp.csr_array, np.ndarray]],
    observe: np.ndarray,
    out: np.ndarray,
) -> None:
    """Solve (mass[i] T + stiffness[i]) y = load for each pulse, and observe the modes.

    ``modes`` holds the mass and the stiffness of each mode. Each of the ``loads`` has a column in
    time for each pulse, and a vector over the modes; a pulse's load is the sum of their products.
    ``out[j, :, p]`` receives row j of ``observe`` times the response to pulse p.
    """
    mass, stiffness = modes
    pulses, vectors = out.shape[2], np.array([vector for _, vector in loads])
    profiles = sp.hstack([profile for profile, _ in loads], format="csr")
    states = np.zeros((len(mass), pulses))
    length = int(np.clip(_PULSES_PER_STRETCH * scheme.steps // pulses, *_STRETCH_LIMITS))
    for stretch in scheme.stretches(length):
        active, local = _within(profiles, stretch.rows, pulses)
        free = np.outer(stretch.inflow, mass)[:, None]
        known = np.concatenate([free, local @ vectors], axis=1)
        weights = np.tile(mass, 1 + len(active)), np.tile(stiffness, 1 + len(active))
        found = stretch.scheme.solve_modes(*weights, known.reshape(len(known), -1))
        ends = (stretch.outflow @ found).reshape(known.shape[1:])
        found = found.reshape(known.shape)
        seen = out[:, stretch.rows]
        np.matmul(_without_decayed(found[:, 0]) * observe[:, None], states, out=seen)
        seen[:, :, active] += (found[:, 1:] @ observe.T).transpose(2, 0, 1)
        states *= ends[0, :, None]
        states[:, active] += ends[1:].T
        states = _without_decayed(states)


def _within(profiles: sp.csr_array, rows: slice, pulses: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the pulses that are on in these rows, and their profiles by row, pulse and load."""
    starts = profiles.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    load, pulse = np.divmod(profiles.indices[entries], pulses)
    active, place = np.unique(pulse, return_inverse=True)
    local = np.zeros((len(starts) - 1, len(active), profiles.shape[1] // pulses))
    local[np.repeat(np.arange(len(local)), np.diff(starts)), place, load] = profiles.data[entries]
    return active, local


def _without_decayed(array: np.ndarray) -> np.ndarray:
    sizes = np.abs(array)
    return np.where(sizes > _DECAYED * sizes.max(initial=0), array, 0.0)
