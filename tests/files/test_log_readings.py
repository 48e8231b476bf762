"""Error codes, wild cells, missing readings and long format."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from trrbml.errors import InputError
from trrbml.files.logs.instruments import ERROR_CODES
from trrbml.files.logs.outliers import screen

NAN = np.nan
WARMING = np.round(20 + np.arange(60) / 3 + np.random.default_rng(0).normal(0, 0.05, 60), 2)


@pytest.mark.parametrize("rows", [[0], [30], [59], range(20, 25), range(5, 60), range(0, 60, 2)])
def test_codes_are_left_out_wherever_they_are(rows):
    for code in [*ERROR_CODES, 9.9e37, -9.9e37, 9.91e37, 3.4028235e38, 1e30]:
        values, expected = WARMING.copy(), WARMING.copy()
        values[list(rows)], expected[list(rows)] = code, NAN
        screened, ((at, warning),) = screen(values)
        assert_array_equal(screened, expected)
        assert at == rows[0] and "left out" in warning


@pytest.mark.parametrize(
    "values",
    [
        np.arange(-90, -210, -0.5),
        [0, -50, -100, -150, -200],
        [20.1, 20, 20.1, 20.2, -100, -195.8, -196, -195.9],
        [-99.8, -100, -100, -100.1, -100, -99.9],
        [-100, -100, -100, -99.9, -100],
        [80, 83, 85, 85, 85, 84, 82],
        [0, 0, 0, 500, 0, 0, 0, 0],
        [99.9, 100.1, 100, 0, 0, 0, 100.2, 99.8, 100.1],
        [21, 21, 21.0625, 21, 21, 21],
        np.random.default_rng(1).normal(-90, 30, 3000).round(),
        20 + np.random.default_rng(2).standard_normal(100_000),
        np.exp(-np.arange(50) / 2),
    ],
)
def test_true_values_stay_without_a_word(values):
    screened, findings = screen(np.array(values, float))
    assert_array_equal(screened, values)
    assert not findings


@pytest.mark.parametrize(
    "values", [[20, 20, 20, -100, -100, 20, 20], [0, 0, 0, 85, 0, 0], [20, -100], [-200] * 4]
)
def test_a_set_value_stays_with_a_warning(values):
    screened, ((_, warning),) = screen(np.array(values, float))
    assert_array_equal(screened, values)
    assert "may be an error code, but is used" in warning


def test_a_code_in_a_run_that_reaches_it_later():
    values = np.linspace(20, -180, 201)
    values[5] = -100
    assert list(np.flatnonzero(np.isnan(screen(values)[0]))) == [5]


@pytest.mark.parametrize("rows", [[0], [30], [59], range(20, 35)])
@pytest.mark.parametrize("spike", [-555, 123.4, 1e12, -20])
def test_other_wild_cells_stay_with_a_warning(rows, spike):
    values = WARMING.copy()
    values[list(rows)] = spike
    screened, ((at, warning),) = screen(values)
    assert_array_equal(screened, values)
    assert at == rows[0] and "used as a reading" in warning


@pytest.mark.parametrize("values", [[21, 21.1, 4321, 21.2], [20, 20, 20, 500, 20]])
def test_a_wild_cell_among_few(values):
    assert [at for at, _ in screen(np.array(values, float))[1]] == [np.argmax(values)]


@pytest.mark.parametrize("count", [3, 4, 6, 12, 30])
def test_noise_in_a_short_log_is_seldom_called_wild(count):
    logs = np.random.default_rng(3).normal(20, 1, (200, count))
    assert sum(bool(screen(values)[1]) for values in logs) <= 2


def test_missing_takes_texts_and_numbers(read):
    text = "t;a;b\n0;Err;1,5\n1;-5,50;BURNOUT\n2;2,5;+++++++\n3;0;7\n"
    with pytest.raises(InputError, match=r'line 2.*`missing = \["Err"\]`'):
        read(text)
    log = read(text, missing=["ERR", -5.5, "7.0"])
    assert_array_equal(list(log.columns.values()), [[NAN, NAN, 2.5, 0], [1.5, NAN, NAN, NAN]])
    assert not log.warnings


def long(name, labels, times, offsets=(0, 15)):
    rows = (f"{t},{labels[i % 2]},{20 + offsets[i % 2] + i // 2 / 8}" for i, t in enumerate(times))
    return "\n".join([f"t,{name},a", *rows])


@pytest.mark.parametrize("times", [range(12), np.arange(12) // 2])
@pytest.mark.parametrize(
    ("name", "labels", "offsets"),
    [
        ("sensor", ["in", "out"], (0, 0.01)),
        ("Channel", [1, 2], (0, 0.01)),
        ("Messstelle", ["28-0a1", "28-0b2"], (0, 15)),
        ("depth", [0.1, 0.25], (0, 15)),
        ("x", ["A", "B"], (0, 0.01)),
        ("n", [101, 102], (0, 15)),
    ],
)
def test_long_format_is_never_silent(read, name, labels, offsets, times):
    text = long(name, labels, times, offsets)
    try:
        (told,) = read(text, columns=["a"]).warnings
    except InputError as error:
        told = str(error)
    assert f'`where = {{ {name} = "{labels[0]}" }}`' in told
    for key in (name, "2"):
        log = read(text, columns=["a"], where={key: str(labels[0])})
        assert_array_equal([log.times, log.columns["a"]], [times[::2], 20 + np.arange(6) / 8])
        assert not log.warnings


def test_long_format_in_blocks(read):
    text = "t,room,a\n" + "".join(f"{t},{r},{t}\n" for r in ("hall", "den") for t in range(2500))
    with pytest.raises(InputError, match=r"line 2502.*backwards.*'hall', 'den'.*`where"):
        read(text, columns=["a"])
    assert read(text, columns=["a"], where={"room": "den"}).lines[0] == 2502
    with pytest.raises(InputError, match="no row has 'Hal' in the column 'room'; did you mean"):
        read(text, columns=["a"], where={"room": "Hal"})


def test_two_labels_narrow_it_down(read):
    rows = (f"{t},{s},{f},{t}" for t in range(3) for s in "AB" for f in ("T", "RH"))
    text = "\n".join(["t,sensor,field,a", *rows]).replace("RH,", "RH,5")
    with pytest.raises(InputError, match='field = "T"'):
        read(text, columns=["a"], where={"sensor": "B"})
    log = read(text, columns=["a"], where={"sensor": "B", "field": "RH"})
    assert list(log.columns["a"]) == [50, 51, 52]


@pytest.mark.parametrize("period", [2, 10])
def test_a_status_is_no_label(read, period):
    rows = (f"{t},{('ON', 'OFF')[t // period % 2]},{a}" for t, a in enumerate(WARMING))
    assert not read("\n".join(["t,heater,a", *rows]), columns=["a"]).warnings


def test_a_repeated_time_is_averaged_without_its_codes(read):
    log = read("t,a\n0,1.5\n1,2\n1,-9999\n1,3\n1,\n2,3.5\n", columns=["a"])
    assert_array_equal([log.times, log.columns["a"]], [[0, 1, 2], [1.5, 2.5, 3.5]])
    assert "line 4, column 'a': the time '1' has different readings" in log.warnings[-1]
