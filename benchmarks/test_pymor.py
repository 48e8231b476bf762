"""pyMOR on the building's ramp: a full solve, and its own reduced basis driven by SciPy."""

import itertools

import measure
import numpy as np
import pytest
import scipy.optimize

import trrbml

pymor = pytest.importorskip("pymor.basic", reason="needs pyMOR")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def models():
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper

    pymor.set_log_levels({"pymor": "ERROR"})
    problem = trrbml.examples.building()
    mass, *parts = (
        pymor.NumpyMatrixOperator(matrix.tocsc())
        for matrix in (*problem.experiment.mass.matrices, *problem.experiment.stiffness.matrices)
    )
    weights = [1.0, *(pymor.ProjectionParameterFunctional("mu", 2, i) for i in range(2))]
    load = pymor.VectorOperator(mass.source.from_numpy(80 * problem.experiment.sources.vectors.T))
    ramp = pymor.GenericParameterFunctional(lambda mu: min(2 * mu["t"][0], 1), {"t": 1})
    return problem, pymor.InstationaryModel(
        T=problem.dt * problem.steps,
        initial_data=mass.source.zeros(),
        operator=pymor.LincombOperator(parts, weights),
        rhs=pymor.LincombOperator([load], [ramp]),
        mass=mass,
        time_stepper=ImplicitEulerTimeStepper(problem.steps),
    )


def test_full_solve(models, benchmark, record):
    (problem, model), mu = models, [0.026, 0.02]
    states = benchmark.pedantic(model.solve, (mu,), rounds=1)
    ours = measure.seconds(lambda: trrbml.FullOrderModel(problem).solve(mu), rounds=5)
    expected = trrbml.FullOrderModel(problem).solve(mu)[7]
    assert states[7].to_numpy().ravel() == pytest.approx(expected, abs=1e-9)
    theirs = benchmark.stats["median"]
    record("A full solve", theirs / ours, "x pyMOR", f"{ours:.3f} s against {theirs:.1f} s")


def test_reduced_basis_with_scipy(models, benchmark, record):
    """POD of the box's corners and the start, then Gauss-Newton by SciPy's least_squares."""
    from pymor.reductors.basic import InstationaryRBReductor

    (problem, model), start = models, [0.026, 0.02]
    target = problem.objective.target[:]
    picked = np.unique(np.geomspace(1, problem.steps, 80).astype(int)).tolist()

    def fit():
        snapshots = model.solution_space.empty()
        for mu in [start, *itertools.product([0.01, 0.1], repeat=2)]:
            snapshots.append(model.solve(list(mu))[picked])
        basis, _ = pymor.pod(snapshots, product=model.mass, rtol=1e-7)
        reduced = InstationaryRBReductor(model, basis, product=model.mass).reduce()
        goal = target @ model.mass.apply(basis).to_numpy()

        def residual(mu):
            return (reduced.solve(list(mu)).to_numpy().T - goal).ravel()

        return scipy.optimize.least_squares(residual, start, bounds=(0.01, 0.1), x_scale=0.05).x

    error = np.abs(benchmark.pedantic(fit, rounds=1) - 0.05).max()
    assert error < 1e-2
    ours, theirs = (
        measure.seconds(trrbml.minimize, problem, start, rounds=5),
        benchmark.stats["median"],
    )
    detail = f"{ours:.3f} s against {theirs:.0f} s, which ends {error:.0e} from the truth"
    record("A fit", theirs / ours, "x pyMOR", detail)
