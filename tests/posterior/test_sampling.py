"""How the sampler chooses its tier, what it says of itself, and what it refuses."""

import json
import pickle
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from posterior.tanks import CASES, TIMES, marginals, noise, rise, tank, worst_probability
from scipy import signal, stats
from uncertainty import rigs

import trrbml
from trrbml import InputError
from trrbml._kernels import gaussians
from trrbml.posterior import ladder, progress, solved
from trrbml.posterior.diagnostics import diagnose
from trrbml.posterior.outcome import missed
from trrbml.report import bands, traces


@pytest.fixture(scope="module")
def result():
    return trrbml.minimize(CASES["bounded"].problem(derived={"root": "sqrt(G)"}))


@pytest.fixture(scope="module")
def posterior(result):
    return trrbml.sample(result, 2000)


def test_a_seed_repeats_the_draws(result, posterior):
    again, other = (trrbml.sample(result, 2000, seed=seed).draws["G"] for seed in (0, 1))
    assert np.array_equal(again, posterior.draws["G"])
    assert not np.array_equal(other[:100], again[:100])


def test_the_kernel_does_the_work_and_the_others_check_it(posterior):
    counts = posterior.evaluations
    assert 3 <= counts["fom"] < counts["rb"] < counts["ml"] / 20 and 0 < posterior.error < 0.06


@pytest.mark.parametrize("tier", ["rb", "fom"])
def test_a_higher_tier_can_be_chosen(result, tier):
    found, case = trrbml.sample(result, 300, tier=tier, noise="white"), CASES["bounded"]
    assert found.tier == tier and found.evaluations[tier] > 500 and not found.evaluations["ml"]
    assert worst_probability(found, marginals(case.ranges, case.deviance, 300)) < 0.08


def test_a_kernel_that_cannot_cope_hands_over_or_says_so(monkeypatch):
    monkeypatch.setitem(ladder._MOST_TAUGHT, "rb", 60)
    rough = tank(rise() + noise(0.1), {"a": (0, 2)}, 0.1, power="a + 0.1 * sin(3000 * a)")
    result = trrbml.minimize(rough)
    found = trrbml.sample(result, 200, noise="white")
    assert found.tier == "rb" and "could not learn" in found.warnings[0] and found.error < 1e-6
    forced = trrbml.sample(result, 200, tier="ml", noise="white")
    assert forced.error > 0.15 and any("may be wrong" in each for each in forced.warnings)


def test_a_basis_that_falls_short_is_enriched(monkeypatch):
    monkeypatch.setattr(solved, "_ADJOINT_TOLERANCE", 0.9)
    monkeypatch.setattr(solved, "_STATE_TOLERANCE", 0.02)
    result = trrbml.minimize(rigs.slab(rigs.slab_log(0), {"L": 0.03, "x": 0.012, "q": 2000}))
    monkeypatch.setattr(ladder, "_MOST_ENRICHMENTS", 0)
    assert "may be wrong" in trrbml.sample(result, 100, tier="rb").warnings[-1]

    def accurate_after_the_first(self, point, enriched=solved.Solvers.enriched):
        tier = enriched(self, point)
        monkeypatch.setattr(solved, "_STATE_TOLERANCE", 1e-9)
        return tier

    monkeypatch.setattr(solved.Solvers, "enriched", accurate_after_the_first)
    monkeypatch.setattr(ladder, "_MOST_ENRICHMENTS", 9)
    found = trrbml.sample(result)
    assert found.tier == "ml" and found.error < 0.06 and found.evaluations["fom"] > 4
    law = stats.norm(result.x[0], result.stderr["k"])
    assert found.intervals["k"] == pytest.approx(law.interval(0.95), abs=0.3 * law.std())


@pytest.mark.long
def test_a_region_without_a_solution_gets_no_draws():
    constants = {"G": {"value": 0.1, "sigma": 0.2}}
    readings = rise(1, 1, 0.1) + noise(0.2)
    problem = tank(readings, {"P": (0, 3)}, 0.2, "P", conductance="G", constants=constants)
    found = trrbml.sample(trrbml.minimize(problem), 100)
    assert found.draws["G"].min() >= 0 and "no solution" in found.warnings[0]


def test_it_says_when_it_has_not_converged(result, monkeypatch):
    monkeypatch.setitem(ladder._STEPS_PER_DRAW, "ml", 1)
    monkeypatch.setattr(ladder, "_FEWEST_STEPS", 1)
    found = trrbml.sample(result, 20_000)
    assert min(found.effective.values()) < 20_000 and "not converged" in found.warnings[0]


def test_a_minimum_that_the_draws_miss_is_named():
    problem = tank(rise() + noise(0.05), {"a": (-2, 3)}, 0.05, power="a * a")
    search = trrbml.multistart(problem, [[2.0], [-1.5]])
    found = trrbml.sample(search.best, 200)
    assert "minimum numbered 2" in missed(found, search.minima)[0]
    assert not missed(found, [search.minima[0]] * 2)


def test_readings_without_noise_draw_a_warning():
    found = trrbml.sample(trrbml.minimize(trrbml.examples.building(cells=10, steps=20)), 500)
    assert "no noise" in found.warnings[0]
    assert found.intervals["walls"] == pytest.approx((0.05, 0.05), rel=1e-3)


def test_only_a_long_run_shows_progress(result, monkeypatch, capsys):
    trrbml.sample(result, 100)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_INTERVAL", 0.0)
    trrbml.sample(result, 100)
    assert "training the kernel" not in (shown := capsys.readouterr()).out
    assert "effective" in shown.err and "evaluations: fom" in shown.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"draws": 0}, "draws: expected a whole number"),
        ({"draws": 10.5}, "draws: expected a whole number"),
        ({"draws": 10**14}, "draws: .*memory"),
        ({"seed": -1}, "seed: expected"),
        ({"tier": "kernel"}, "tier: 'kernel' is unknown"),
        ({"noise": "whit"}, "noise: .*'white'"),
    ],
)
def test_a_wrong_argument_is_named(result, arguments, message):
    with pytest.raises(InputError, match=message):
        trrbml.sample(result, **arguments)


def test_what_cannot_be_sampled_is_refused(result):
    with pytest.raises(InputError, match="without its problem"):
        trrbml.sample(pickle.loads(pickle.dumps(result)))
    with pytest.raises(InputError, match="tier: there is no reduced model"):
        trrbml.sample(trrbml.minimize(CASES["nonlinear"].problem()), tier="rb")
    few = tank(rise()[:2], {"P": (0, 3), "G": (0, 2)}, None, "P", conductance="G", times=TIMES[:2])
    with pytest.raises(InputError, match="too few readings"):
        trrbml.sample(trrbml.minimize(few))


def test_it_prints_pickles_and_converts(posterior):
    assert "Effective draws" in str(posterior) and "<table>" in posterior._repr_html_()
    record = json.loads(json.dumps(posterior.to_json(), allow_nan=False))
    assert record["intervals"]["root"] == pytest.approx(np.sqrt(posterior.intervals["G"]), 1e-4)
    assert pickle.loads(pickle.dumps(posterior)).intervals == posterior.intervals


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_counts_as_many_effective_draws(posterior, monkeypatch):
    arviz = pytest.importorskip("arviz")
    data = posterior.to_arviz()
    for name, count in posterior.effective.items():
        theirs = min(float(arviz.ess(data, method=kind)[name]) for kind in ("bulk", "tail"))
        assert count == pytest.approx(theirs, rel=0.1)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(InputError, match="pip install arviz"):
        posterior.to_arviz()


def test_the_effective_size_of_an_autoregression_is_known():
    chains = signal.lfilter([1], [1, -0.8], noise(1, count=(50, 2100)))[:, 100:]
    size, r_hat = diagnose(chains)
    assert size == pytest.approx(1e5 / 9, rel=0.1) and r_hat < 1.01
    assert diagnose(chains + 3 * (np.arange(50) < 10)[:, None])[1] > 1.1
    assert diagnose(np.ones((4, 10))) == (40, 1)


def test_a_quantity_that_rests_at_a_limit_has_converged():
    for limited in (np.minimum, np.maximum):
        size, r_hat = diagnose(limited(noise(1, count=(50, 400)), 0))
        assert size == pytest.approx(20_000, rel=0.1) and r_hat < 1.01


@pytest.mark.parametrize("shape", [(7, 5, 3), (1, 1, 1), (0, 4, 2)])
def test_the_compiled_kernel_matches_numpy(shape):
    points, centres = noise(1, 0, shape[::2]), noise(1, 1, shape[1:])
    expected = np.exp(-np.square(points[:, None] - centres).sum(axis=2))
    assert gaussians(points, centres) == pytest.approx(expected, rel=1e-14)


def test_the_corner_plot_has_each_quantity_and_each_pair(posterior):
    figure = trrbml.plot.corner(posterior, Figure())
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", "P", "G", "root"]
    assert [line.get_xdata()[0] for line in figure.axes[0].lines] == list(posterior.intervals["P"])
    with pytest.raises(InputError, match="names: 'H' is unknown"):
        trrbml.plot.corner(posterior, Figure(), names=["H"])


def test_a_band_has_the_spread_of_the_curves(tmp_path):
    constants = {"unit": {"value": 2, "sigma": 0.3}, "gain": {"value": "unit / 2", "sigma": 0.1}}
    problem = tank(rise() + noise(0.05), {"P": (0, 5)}, 0.05, "P * gain", constants=constants)
    result = trrbml.minimize(problem)
    found = trrbml.sample(result, 1000, noise="white")
    plain = traces.traces(result.problem, result.x, [0])
    (trace,) = bands.with_bands(plain, result.problem, [0], found)
    expected = 2 * 0.05 * rise()[-1] / np.linalg.norm(rise())
    assert trace.band[1][-1] == pytest.approx(expected, rel=0.3)
    trrbml.write_report(result, tmp_path / "report.html", posterior=found)
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Posterior</h2>" in page and "key band" in page and "draws of each pair" in page
    with pytest.raises(InputError, match="posterior: expected"):
        trrbml.write_report(result, tmp_path / "report.html", posterior=result)
