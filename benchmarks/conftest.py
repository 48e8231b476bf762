"""Collects the figures of a run, and prints them as one table beside the targets."""

import json
import platform
from pathlib import Path

import pytest

FORMAT, VERSION = "trrbml benchmark table", 1
ROWS: dict[str, dict] = {}


def pytest_addoption(parser):
    parser.addoption("--whole-plain", action="store_true", help="time every plain evaluation")
    parser.addoption("--save-table", type=Path, help="write this run's table as JSON")
    parser.addoption("--compare-table", type=Path, help="print a saved table beside this run's")


def pytest_configure(config):
    config.saved_rows = {}
    if path := config.getoption("--compare-table"):
        saved = json.loads(path.read_text()) if path.is_file() else {}
        if (saved.get("format"), saved.get("version")) != (FORMAT, VERSION):
            raise pytest.UsageError(f"{path} is not a table that --save-table wrote")
        config.saved_rows = saved["rows"]


@pytest.fixture(scope="session")
def record():
    def add(case, value, unit, detail="", at_least=None, at_most=None):
        target = f">= {at_least:g}" if at_least else f"<= {at_most:g}" if at_most else ""
        met = (not at_least or value >= at_least) and (not at_most or value <= at_most)
        verdict = ("met" if met else "MISSED") if target else ""
        ROWS[case] = {
            "value": float(value),
            "unit": unit,
            "target": target,
            "verdict": verdict,
            "detail": detail,
        }

    return add


@pytest.fixture(scope="session")
def samples():
    folder = Path(__file__).resolve().parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("the public samples are not in ../shared/samples")
    return folder


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if not ROWS:
        return
    lines = [["Case", "Measured", "Saved", "Target", "", ""]]
    for case, row in ROWS.items():
        saved = config.saved_rows.get(case)
        before = f"{saved['value']:.4g} ({row['value'] / saved['value'] - 1:+.0%})" if saved else ""
        measured = f"{row['value']:.4g} {row['unit']}"
        lines.append([case, measured, before, row["target"], row["verdict"], row["detail"]])
    if not config.saved_rows:
        lines = [line[:2] + line[3:] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    terminalreporter.section("trrbml")
    for line in lines:
        terminalreporter.write_line("  ".join(map(str.ljust, line, widths)).rstrip())
    if path := config.getoption("--save-table"):
        table = {"format": FORMAT, "version": VERSION, "machine": platform.platform(), "rows": ROWS}
        path.write_text(json.dumps(table, indent=1))
