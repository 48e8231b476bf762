"""Each constant's share of an error is held to closed forms, and to fits with it moved."""

import json
import math

import numpy as np
import pytest
from uncertainty.rigs import (
    SLAB_CONSTANTS,
    block,
    block_log,
    slab,
    slab_log,
    slab_temperature,
    stated,
)

import trrbml
from trrbml.runs import tables

LOG = slab_log(0)


def values_of(result):
    return result.parameters | result.derived


def assert_shares_are_those_of_refits(make, constants, rel=0.02):
    """``make`` takes the constants as (value, sigma) by name, and returns a problem."""
    result = trrbml.minimize(make(constants))
    for name, (value, sigma) in constants.items():
        up, down = (
            values_of(trrbml.minimize(make(constants | {name: (value + way * sigma, sigma)})))
            for way in (0.5, -0.5)
        )
        for quantity, shares in result.budget.items():
            moved, floor = abs(up[quantity] - down[quantity]), 0.03 * shares["noise"]
            assert shares[name] == pytest.approx(moved, rel=rel, abs=floor), (name, quantity)
    for quantity, shares in result.budget.items():
        assert math.hypot(*shares.values()) == pytest.approx(result.stderr[quantity])
    return result


def test_a_thickness_a_position_and_a_power_count_as_refits_say():
    result = assert_shares_are_those_of_refits(lambda each: slab(LOG, each), SLAB_CONSTANTS)
    assert list(result.budget["k"]) == ["noise", "L", "x", "q"] and not result.warnings
    # Both properties are in proportion to the flux, and so their ratio is free of it.
    for name in ("k", "c"):
        assert result.budget[name]["q"] == pytest.approx(0.015 * result.parameters[name], rel=1e-3)
    assert result.budget["a"]["q"] < 1e-4 * result.derived["a"]


def test_the_share_of_the_noise_is_the_error_without_any_sigma():
    plain = trrbml.minimize(slab(LOG, {name: (v, None) for name, (v, _) in SLAB_CONSTANTS.items()}))
    budget = trrbml.minimize(slab(LOG)).budget
    for name, error in plain.stderr.items():
        assert plain.budget[name] == {"noise": pytest.approx(error)}
        assert budget[name]["noise"] == pytest.approx(error, rel=0.05)
    assert len(tables.budget_table(plain)) == 1


def test_a_constant_carries_through_those_that_it_defines():
    def make(constants):
        defined = {"L": "2 * half", "x": "0.4 * L", "q": "P / 0.01"}
        return slab(LOG, constants | defined)

    assert_shares_are_those_of_refits(make, {"half": (0.015, 2e-4), "P": (20, 0.2)})


@pytest.mark.parametrize(
    ("constant", "sections"),
    [
        ((20, 0.05), {"initial": {"temperature": "z"}}),
        ((0.02, 0.005), {"boundaries": {"left": {"flux": "q"}, "right": {"flux": "-z * q"}}}),
        ((1e-4, 2e-5), {"regions": {"slab": {"conductivity": "k * (1 + z * T)", "capacity": "c"}}}),
        ((2, 1), {"boundaries": {"left": {"flux": {"t": [0, "z", "z"], "values": [0, 0, "q"]}}}}),
    ],
    ids=["initial state", "loss", "law", "switching time"],
)
def test_a_constant_counts_wherever_it_stands(constant, sections):
    def make(constants):
        return slab(
            LOG, {n: (v, None) for n, (v, _) in SLAB_CONSTANTS.items()} | constants, **sections
        )

    assert assert_shares_are_those_of_refits(make, {"z": constant}).budget["k"]["z"] > 0


def switched_slab(switch, fluxes, **sections):
    """Fit a slab whose flux switches at 'z'. Return its shares, and those of the closed form."""

    def curves(k, c, z):
        times, (before, after) = LOG["time"], fluxes
        found = []
        for x in (0.012, 0.03):
            first, second = (
                np.where(t > 0, slab_temperature(np.abs(t), x, 0.03, 1, k, c) - 20, 0)
                for t in (times, times - z)
            )
            found.append(20 + before * first + (after - before) * second)
        return np.concatenate(found)

    truth = np.array([1.2, 2e6, switch])
    steps = np.diag([1e-4, 1e2, 1e-2])
    slopes = np.array([curves(*truth + s) - curves(*truth - s) for s in steps]).T / (
        2 * steps.sum(0)
    )
    inner, back = np.split(curves(*truth) + np.random.default_rng(0).normal(0, 0.01, 240), 2)
    problem = slab(
        LOG | {"inner": inner, "back": back},
        {"L": 0.03, "x": 0.012, "z": (switch, 3)},
        **{"boundaries": {"left": {"flux": {"t": ["z", "z"], "values": fluxes}}}} | sections,
    )
    result = trrbml.minimize(problem)
    assert not result.warnings
    moves = np.linalg.lstsq(slopes[:, :2] * truth[:2], 3 * slopes[:, 2], rcond=None)[0] * truth[:2]
    return [result.budget[name]["z"] for name in ("k", "c")], np.abs(moves)


def test_a_switch_at_the_time_of_a_reading_takes_its_cells_along():
    found, expected = switched_slab(600, [2000, 0])
    assert found == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("initial", [20, "steady"])
def test_a_switch_at_the_start_counts_by_its_later_side(initial):
    flux = {"t": ["z", "z"], "values": [0, 2000]}
    faces = {"left": {"flux": flux}, "right": {"convection": {"coefficient": 1e-3, "ambient": 20}}}
    found, expected = switched_slab(
        0, [0, 2000], initial={"temperature": initial}, boundaries=faces
    )
    assert found == pytest.approx(expected, rel=0.02)


def test_an_effect_of_second_order_draws_a_warning():
    def warnings(angle):
        constants = {"L": 0.03, "x": 0.012, "tilt": angle, "q": "2000 * cos(tilt)"}
        return trrbml.minimize(slab(LOG, constants)).warnings

    assert "'tilt' far from linearly" in warnings((0, 0.1))[0]
    assert not warnings((0, 0.001)) and not warnings((0.7, 0.1))


@pytest.mark.parametrize("key", ["gain", "offset", "lag"])
def test_so_does_one_of_a_sensor(key):
    log = block_log(0, power_noise=0)

    def make(constants):
        sensors = {"T": {"node": "block", "column": "T", key: "z"}}
        return block(log, constants=stated(constants), sensors=sensors)

    constant = {"gain": (1, 0.001), "offset": (0, 0.03), "lag": (0.3, 0.1)}[key]
    assert_shares_are_those_of_refits(make, {"z": constant})


def test_a_mesh_from_a_file_follows_its_scale(tmp_path):
    import meshio

    points = np.c_[np.linspace(0, 30, 61), np.zeros((61, 2))]
    lines = np.c_[np.arange(60), np.arange(1, 61)]
    tags = [np.ones(60, int), np.array([2])]
    meshio.write(
        tmp_path / "rod.msh",
        meshio.Mesh(
            points,
            [("line", lines), ("vertex", [[0]])],
            cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
            field_data={"slab": [1, 1], "left": [2, 0]},
        ),
        file_format="gmsh22",
    )

    def make(constants):
        defined = {"L": "30 * unit", "x": "12 * unit", "q": 2000}
        mesh = {"file": tmp_path / "rod.msh", "scale": "unit"}
        return slab(LOG, constants | defined, mesh=mesh)

    result = trrbml.minimize(make({"unit": (1e-3, 1e-5)}))
    for name in ("k", "c"):  # k is in proportion to the length, and c inversely so.
        assert result.budget[name]["unit"] == pytest.approx(result.parameters[name] / 100, rel=1e-3)
    assert result.budget["R"]["unit"] < 1e-4 * result.derived["R"]


def test_a_shared_constant_does_not_average_out_in_a_joint_fit():
    def make(constants):
        return trrbml.joint([slab(slab_log(seed), constants) for seed in (0, 1)])

    both, one = assert_shares_are_those_of_refits(make, SLAB_CONSTANTS), trrbml.minimize(slab(LOG))
    assert both.budget["k"]["x"] == pytest.approx(one.budget["k"]["x"], rel=0.02)
    assert both.budget["k"]["noise"] == pytest.approx(one.budget["k"]["noise"] / 2**0.5, rel=0.2)


def test_a_ratio_has_a_budget_where_its_parts_have_none():
    held = {"left": {"temperature": {"column": "inner"}}}
    mesh = {"layers": [{"name": "slab", "thickness": "L - x"}]}
    sensors = {"back": {"at": ["L - x"], "column": "back"}}
    log = {
        name: np.r_[20 * (name != "time"), each] for name, each in slab_log(0, noise=1e-3).items()
    }
    result = trrbml.minimize(slab(log, boundaries=held, mesh=mesh, sensors=sensors))
    assert result.stderr["k"] == result.budget["k"]["noise"] == math.inf
    assert result.intervals["k"] == (0.1, 10)
    share = 2 * 3e-4 / 0.018 * result.derived["a"]  # The diffusivity goes with the squared length.
    assert result.budget["a"]["L"] == pytest.approx(share, rel=1e-3)
    assert result.stderr["a"] == pytest.approx(2**0.5 * share, rel=0.01)


def test_a_wrong_constant_within_its_sigma_is_no_misfit():
    for seed in range(4):
        assert not trrbml.minimize(slab(slab_log(seed, drawn=True))).warnings


@pytest.mark.parametrize("knots", [3, 6])
def test_a_constant_beside_a_smoothed_history_leaves_the_noise_as_it_is(knots):
    def fit(seed, sigma):
        times = np.arange(0, 901.0, 6)
        readings = 45 - 25 * np.exp(-times / 200) + np.random.default_rng(seed).normal(0, 0.05, 151)
        problem = block(
            {"time": times, "T": readings},
            constants={"C": {"value": 400, "sigma": sigma}},
            parameters={"q": {"min": 0, "max": 100, "knots": knots}},
            nodes={"block": {"capacity": "C", "power": "q"}, "air": {"temperature": 20}},
            links={"film": {"between": ["block", "air"], "conductance": 2}},
        )
        return trrbml.minimize(problem)

    for seed in range(3):
        plain, found = fit(seed, None), fit(seed, 40)
        assert not any("does not fit" in each for each in found.warnings)
        assert found.budget["q[1]"]["noise"] == pytest.approx(plain.stderr["q[1]"], rel=0.05)


@pytest.mark.parametrize("loss", ["huber", "soft-l1"])
def test_nor_does_a_wrong_constant_count_as_noise_under_a_robust_loss(loss):
    def fit(log, loss):
        sensors = {"T": {"node": "block", "column": "T", "offset": "o"}}
        constants = {"o": {"value": 0, "sigma": 0.2}}
        return trrbml.minimize(block(log, fit={"loss": loss}, constants=constants, sensors=sensors))

    for seed in range(3):
        log = block_log(seed, 0, rows=201)
        spikes = 3 * (np.arange(201) % 40 == 7)
        plain, found = fit(log, "squares"), fit(log | {"T": log["T"] + 0.3 + spikes}, loss)
        assert not found.warnings
        assert found.budget["G"]["noise"] == pytest.approx(plain.budget["G"]["noise"], rel=0.25)


def test_the_budget_is_shown_and_stored(tmp_path):
    result = trrbml.minimize(slab(LOG))
    rows = tables.budget_table(result)[1:5]
    assert [row[0] for row in rows] == ["k", "", "", ""] and rows[-1][1] == "noise"
    assert sum(int(row[3].strip("<% ")) for row in rows) == pytest.approx(100, abs=2)
    assert "Share of variance" in str(result)
    trrbml.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Uncertainty budget" in page and "L = 0.03 ± 0.0003" in page
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["budget"] == result.budget
    loaded = trrbml.load_result(tmp_path / "result.json")
    assert (loaded.budget, loaded.intervals) == (result.budget, result.intervals)


@pytest.mark.parametrize(("sigma", "warns"), [(0.3, False), (0.01, True)])
def test_first_readings_within_an_uncertain_offset_do_not_contradict_the_start(sigma, warns):
    times = np.arange(0.0, 900.0, 6.0)
    noise = np.random.default_rng(0).normal(0, 0.02, len(times))
    problem = block(
        {
            "time": times,
            "P": np.full(len(times), 50.0),
            "T": 45.6 - 25 * np.exp(-times / 200) + noise,
        },
        constants={"zero": {"value": 0, "sigma": sigma}},
        sensors={"T": {"node": "block", "column": "T", "offset": "zero"}},
    )
    assert any("contradict" in each for each in trrbml.minimize(problem).warnings) == warns
