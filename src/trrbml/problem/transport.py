"""Adds unsymmetric matrices to a problem from matrices, which makes it a general one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from trrbml.errors import InputError
from trrbml.problem import checks
from trrbml.problem.coefficients import Product, Weight, Weights, weight
from trrbml.problem.experiment import Experiment
from trrbml.problem.expressions import Expression
from trrbml.problem.general import (
    Equations,
    GeneralExperiment,
    Kind,
    Sampler,
    Term,
    TimeFunction,
    linear_term,
    load_term,
)
from trrbml.problem.laws import symbol
from trrbml.problem.parameters import Box
from trrbml.problem.terms import matrix_terms
from trrbml.schemes.protocol import Scheme


@dataclass(frozen=True, eq=False)
class _Profile:
    """A source's factors, which are linear between the steps."""

    times: np.ndarray
    values: np.ndarray
    parameters: tuple[str, ...] = ()

    def on(self, scheme: Scheme) -> Sampler:
        rows = np.append(0, scheme.coordinates(self.times, self.values))[None]
        return lambda _: rows


@dataclass(frozen=True, eq=False)
class _Function:
    """A user's function of all parameters."""

    weights: Weights
    parameters: tuple[str, ...]

    def on(self, scheme: Scheme) -> Sampler:
        unit, weights = np.append(1, scheme.unit), self.weights
        return lambda mu: np.outer(np.append(weights.values(mu), weights.gradients(mu)), unit)


def with_transport(linear: Experiment, given: Any, box: Box) -> GeneralExperiment:
    """Return the experiment with the terms ``given`` added to its stiffness."""
    size, initial, operator = linear.size, linear.initial, linear.observations.operator
    assert isinstance(initial, np.ndarray) and not operator.from_start
    labelled, matrices = list[tuple[str, Weight]](), list[sp.csr_array]()
    for label, coefficient, value in matrix_terms("transport", given):
        labelled.append((label, weight(label, coefficient, box)))
        matrices.append(matrix := checks.matrix(label, value))
        if matrix.shape != (size, size):
            raise InputError(f"{label}: has shape {matrix.shape}, but the mass has size {size}")
    functions: dict[str, TimeFunction] = {}

    def named(function: TimeFunction) -> Expression:
        functions[name := symbol(len(functions))] = function
        return Expression.of(name)

    def scales(weights: Weights) -> Iterator[Expression]:
        for label, entry in weights.labelled:
            if isinstance(entry, Product):
                yield entry.expression()
            else:
                yield named(_Function(Weights([(label, entry)], box), box.names))

    transport, terms = Weights(labelled, box), list[Term]()
    groups: list[tuple[Kind, Weights, list[sp.csr_array]]] = [
        ("storage", linear.mass.weights, linear.mass.matrices),
        ("conduction", linear.stiffness.weights, linear.stiffness.matrices),
        ("transport", transport, matrices),
    ]
    unseen = sp.csr_array((operator.size, size))
    for kind, weights, own in groups:
        for scale, matrix in zip(scales(weights), own, strict=True):
            terms.append(linear_term(kind, scale, sp.vstack([matrix, unseen])))
            if kind != "storage" and initial.any():  # The unknowns are the change from the start.
                terms.append(load_term(scale, np.pad(matrix @ initial, (0, operator.size))))
    sources, times = linear.sources, linear.even_steps.times()[1:]
    for scale, row, b in zip(
        scales(sources.weights), sources.owners, sources.profiles, strict=True
    ):
        vector = np.pad(-sources.vectors[row], (0, operator.size))
        terms.append(load_term(scale * named(_Profile(times, b)), vector))
    (observe,) = operator.matrices
    seen = sp.vstack(
        [sp.csr_array((size, size)), sp.eye_array(size) if observe is None else observe]
    )
    terms.append(linear_term("conduction", Expression.of(1.0), seen))
    equations = Equations(
        size,
        terms,
        functions,
        "it has `transport` terms, which are not symmetric",
        origin=initial,
        weights=[*linear.coefficients(), transport],
        semidefinite=[linear.mass, linear.stiffness],
    )
    return GeneralExperiment(equations, linear.observations)
