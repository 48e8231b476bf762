"""A short summary of a problem, which tells whether a checkpoint belongs to it.

Assembled matrices and simulated targets differ in their last digits between machines and library
versions, so a hash would refuse a checkpoint that is good. Each part is reduced instead to a few
sums with fixed irregular weights, which are compared up to rounding.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from trrbml.linalg.field import Field
from trrbml.problem.coefficients import Weights
from trrbml.problem.experiment import Steady
from trrbml.problem.general import GeneralExperiment
from trrbml.problem.laws import TEMPERATURE, FormulaLaw, TableLaw
from trrbml.problem.objective import stated_data
from trrbml.problem.observations import OutputOperator
from trrbml.problem.parameters import Box
from trrbml.problem.parts import parts
from trrbml.problem.problem import Problem
from trrbml.problem.terms import MatrixTerms, VectorTerms
from trrbml.problem.trajectory import Trajectory

_SAME = 1e-10
"""Two sums are the same if they differ by less than this share of the size of their terms."""

Summary = list[list[float] | str]
"""Texts, and pairs of a weighted sum and the size of its terms."""


def fingerprint(problem: Problem) -> dict[str, Summary]:
    """Summarise each part of a problem. Stored checkpoints rely on every detail of this."""
    if len(experiments := parts(problem)) == 1:
        return _of_experiment(problem)
    summary: dict[str, Summary] = {"experiments": [str(len(experiments))]}
    for number, part in enumerate(experiments, 1):
        for name, entries in _of_experiment(part.problem).items():
            summary[f"{name} of experiment {number}"] = entries
    return summary


def _of_experiment(problem: Problem) -> dict[str, Summary]:
    box, experiment = problem.box, problem.experiment
    operator = experiment.observations.operator
    probes = [box.from_unit(np.abs(_weights(box.size, seed))) for seed in (1, 2, 3)]

    def coefficients(weights: Weights) -> Summary:
        return _each(np.array([weights.values(mu) for mu in probes]).T)

    def matrices(terms: MatrixTerms | OutputOperator) -> Summary:
        return coefficients(terms.weights) + _each(terms.matrices)

    def vectors(terms: VectorTerms) -> Summary:
        by_term = [terms.vectors[row] for row in terms.owners]
        return coefficients(terms.weights) + _each([*by_term, *terms.profiles])

    lags = coefficients(operator.lags) + [str(output) for output in operator.lagging]
    summary = {
        "parameters": [*box.names, *_each(box.lower), *_each(box.upper)],
        "time steps": [str(problem.steps), *_each([problem.dt])],
        "sensors": matrices(operator) + vectors(operator.direct) + lags,
        "penalty": _each(problem.prior.summary(probes)),
    }
    if isinstance(experiment, GeneralExperiment):
        summary["equations"] = _each(_equations(experiment, box, probes))
    else:
        start = (
            experiment.initial.values
            if isinstance(experiment.initial, Steady)
            else experiment.initial
        )
        summary |= {
            "mass": matrices(experiment.mass),
            "stiffness": matrices(experiment.stiffness),
            "sources": vectors(experiment.sources),
            "initial state": [type(experiment.initial).__name__, *_each([start])],
        }
    for history in box.histories:
        summary["parameters"] += [f"smoothed: {history.smoothed}", *_each([history.times])]
    if (objective := problem.objective) is not None:
        summary["data"] = _each(stated_data(objective))
        summary["loss"] = [objective.loss, *_each([objective.loss_scale])]
    return summary


def _equations(experiment: GeneralExperiment, box: Box, probes: list[np.ndarray]) -> Iterator:
    """Yield the general model's matrices, and its expressions at some times and temperatures."""
    equations, nodes = experiment.equations, 1 + experiment.scheme.steps
    variables = dict(zip(box.names, np.transpose(probes)[:, :, None], strict=True))
    variables[TEMPERATURE] = equations.reference + 100 * _weights(nodes, 6) ** 3
    for name, function in equations.functions.items():
        sample, places = (
            function.on(experiment.scheme),
            [box.places[n] for n in function.parameters],
        )
        variables[name] = np.array([sample(mu[places])[0] for mu in probes])
    expressions = [*equations.gains, *equations.levels]
    yield from (np.array([equations.reference, equations.steady]), equations.origin)
    for term in equations.terms:
        yield from (term.matrix, term.unknowns, *(vector for _, vector in term.known))
        expressions += [
            term.scale,
            *filter(None, [term.ambient]),
            *(each for each, _ in term.known),
        ]
        if isinstance(term.law, FormulaLaw):
            expressions.append(term.law.expression)
        elif term.law:
            expressions += term.law.inputs
            yield np.array(term.law.temperatures if isinstance(term.law, TableLaw) else 0.0)
    for expression in expressions:
        yield np.arcsinh(np.nan_to_num(np.ravel(expression.value(variables)), posinf=0, neginf=0))


def differences(first: dict[str, Summary], second: dict[str, Summary]) -> list[str]:
    """Return the names of the parts that differ."""
    if first.get("experiments") != second.get("experiments"):
        return ["the number of experiments"]

    def same(a: list[float] | str, b: list[float] | str) -> bool:
        if isinstance(a, str) or isinstance(b, str):
            return a == b
        return abs(a[0] - b[0]) <= _SAME * max(a[1], b[1])

    return [
        name
        for name, entries in second.items()
        if len(first.get(name, ())) != len(entries) or not all(map(same, first[name], entries))
    ]


def _each(parts: Iterable) -> Summary:
    summary: Summary = []
    for part in parts:
        if part is None:
            summary.append("none")
            continue
        part = part if len(getattr(part, "shape", ())) == 2 else np.reshape(part, (-1, 1))
        left, right = _weights(part.shape[0], 4), _weights(part.shape[1], 5)
        if isinstance(part, Trajectory):
            change = part.axis.expand(Field(part.change.time, part.change.space @ right).dense())
            terms = left * (np.append(0, change) + part.start @ right)
        elif isinstance(part, np.ndarray):
            summary.append(f"{np.count_nonzero(np.isnan(part))} gaps")
            terms = left * (np.nan_to_num(part) @ right)
        else:
            terms = left * (part @ right)
        summary += [
            str(tuple(map(int, part.shape))),
            [float(terms.sum()), float(np.linalg.norm(terms))],
        ]
    return summary


def _weights(count: int, seed: int) -> np.ndarray:
    """Return numbers between 0.5 and 1 in size, with irregular signs, alike on all machines."""
    index = np.arange(1, count + 1, dtype=np.uint64) + np.uint64(1_000_003 * seed)
    mixed = (index * index * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)
    return np.where(mixed % np.uint64(2), 1, -1) * (0.5 + mixed / 2**25)
