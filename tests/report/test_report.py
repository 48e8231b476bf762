"""The report, in a real browser."""

import json
import shutil

import pytest
from report.cases import EXAMPLES, HOSTILE, from_matrices, rod

import trrbml
from trrbml.cli import main
from trrbml.report.page import write_report
from trrbml.runs.result_file import load_result


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    binary = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if binary is None or (driver := shutil.which("chromedriver")) is None:
        pytest.skip("needs Chromium and chromedriver on the path")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "window-size=1000,800"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def opened(browser, path):
    """Check what holds for every report, and give the number of images in each section."""
    browser.get_log("performance")
    browser.get(path.as_uri())
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    fetched = {
        event["params"]["request"]["url"]
        for event in events
        if event["method"] == "Network.requestWillBeSent"
        and event["params"]["documentURL"] == path.as_uri()
    }
    assert {url for url in fetched if not url.startswith("data:")} == {path.as_uri()}
    assert browser.get_log("browser") == []
    run = browser.execute_script
    assert run("return [...document.images].every(i => i.naturalWidth > 300 && i.width > 200)")
    assert run("return document.documentElement.scrollWidth <= innerWidth")
    assert run("return document.scripts.length") == 0
    sections = "[...document.querySelectorAll('section')]"
    return dict(run(f"return {sections}.map(s => [s.id, s.querySelectorAll('img').length])"))


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


@pytest.mark.parametrize(("name", "fields"), [("floor", 1), ("block", 2)])
def test_a_report_has_every_part(browser, tmp_path, name, fields):
    result = trrbml.minimize(trrbml.load(EXAMPLES / name / f"{name}.toml"))
    write_report(result, path := tmp_path / "report.html")
    parts = {"sensors": 3, "field": fields, "correlations": 1, "convergence": 1}
    assert opened(browser, path).items() >= parts.items()
    assert browser.title == f"Parameter fit: {name}.toml"
    assert texts(browser, "#parameters tbody th") == list(result.parameters)
    values = [float(text) for text in texts(browser, "#parameters strong")]
    assert values == pytest.approx(list(result.x), rel=1e-3)
    rms = [float(text) for text in texts(browser, "#sensors td:nth-child(4)")]
    assert rms == pytest.approx(list(result.rms.values()), rel=1e-2)
    assert texts(browser, "#warnings li") == result.warnings
    assert texts(browser, "#convergence td")[0] == str(result.evaluations["fom"])
    assert [file.name for file in tmp_path.iterdir()] == ["report.html"]


@pytest.mark.filterwarnings("error")
def test_hostile_names_stay_text(browser, tmp_path):
    problem = rod(HOSTILE, HOSTILE[:2], layer=HOSTILE[0])
    result = trrbml.minimize(problem, method="fom", options=trrbml.Options(max_iterations=1))
    write_report(result, path := tmp_path / "report.html", title="</title>" + HOSTILE[1])
    assert opened(browser, path)["sensors"] == 5
    assert browser.title == "Parameter fit: </title>" + HOSTILE[1]
    assert texts(browser, "#parameters tbody th") == HOSTILE[:2]
    assert texts(browser, "#sensors figcaption strong") == [*HOSTILE, "loss"]
    assert HOSTILE[0] in texts(browser, "#model dd")
    assert texts(browser, ".verdict")[0].startswith("Did not converge")
    assert texts(browser, "#warnings li") == result.warnings


def test_the_demo_shows_the_floor_plan(browser, tmp_path, capsys):
    assert main(["demo", "--json", "--out", str(tmp_path)]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["parameters"] == pytest.approx({"walls": 0.05, "doors": 0.05}, rel=1e-5)
    assert opened(browser, tmp_path / "report.html")["field"] == 1
    assert "floor plan" in texts(browser, "#field figcaption")[0]


def test_without_a_mesh_or_a_problem_the_report_has_the_rest(browser, tmp_path):
    result = trrbml.minimize(from_matrices())
    write_report(result, tmp_path / "whole.html")
    parts = opened(browser, tmp_path / "whole.html")
    assert parts["sensors"] == 3 and not {"field", "correlations"} & set(parts)
    result.save(tmp_path / "result.json")
    write_report(load_result(tmp_path / "result.json"), tmp_path / "loaded.html")
    assert set(opened(browser, tmp_path / "loaded.html")) == set(parts) - {"sensors"}


def test_many_readings_make_no_large_file(tmp_path):
    write_report(trrbml.minimize(rod(["only"], rows=200_000)), path := tmp_path / "report.html")
    assert path.stat().st_size < 400_000
    assert "<td>200,000</td>" in path.read_text(encoding="utf-8")
