"""What a run prints and writes. The card and the parts are made up, and the record is a copy."""

import json
import os
import sys

import pytest

from tests.on_gpu import __main__ as command
from tests.on_gpu import record, summary
from tests.on_gpu.build import mirror
from tests.on_gpu.card import Card
from tests.on_gpu.runner import Part

CODE = {
    "passed": "report(timed='net', by='ihqsp', call_ms=7, target_ms=6)",
    "failed": "exit('error: far off')",
    "not run": "report(not_run='no tensorrt')",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "RECORD", tmp_path / "gpu.json")
    monkeypatch.setattr(command, "WORK", tmp_path / "work")
    monkeypatch.setattr(command, "PACKAGES", tmp_path / "work" / "packages")
    monkeypatch.setattr(record, "source_digest", lambda: "0")

    def part(name, verdict):
        code = f"from tests.on_gpu.events import report; {CODE[verdict]}"
        return Part(name, (sys.executable, "-c", code), 600, has_checks=False, is_optional=True)

    def run(card, *words, **verdicts):
        stages = [[part(*pair)] for pair in verdicts.items()]
        monkeypatch.setattr(command, "find_card", lambda: card and Card(card, 90))
        monkeypatch.setattr(command.parts, "plan", lambda *_: stages)
        return command.main(["--logs", str(tmp_path / "logs"), *words])

    return run


def recorded():
    stored = json.loads(command.RECORD.read_text())
    assert stored["format_version"] == 1
    return [
        (run["card"], {name: part["verdict"] for name, part in run["parts"].items()})
        for run in stored["runs"]
    ]


def test_a_partial_run_keeps_the_other_results_and_says_so(run, capsys):
    assert run("A", kernels="failed", models="passed", tensorrt="passed") == 1
    assert "error: far off" in capsys.readouterr().out.partition("bug report")[2]
    assert run("B", kernels="passed") == run("A", kernels="passed", tensorrt="not run") == 0
    assert recorded() == [
        ("A", {"models": "passed", "tensorrt": "passed"}),
        ("B", {"kernels": "passed"}),
        ("A", {"kernels": "passed", "tensorrt": "not run"}),
    ]
    assert "earlier results of models, tensorrt" in capsys.readouterr().out


def test_a_missed_target_is_reported_and_fails_nothing(run, capsys, tmp_path):
    assert run("A", times="passed") == 0
    assert "6 MISSED" in capsys.readouterr().out
    assert (tmp_path / "logs" / "results.json").read_text() == command.RECORD.read_text()
    assert '"call_ms": 7' in command.RECORD.read_text()


def test_only_a_real_card_writes_the_record(run, capsys, tmp_path):
    assert run(None, kernels="passed") == 0
    assert "no NVIDIA GPU" in capsys.readouterr().out
    assert run("A", "--rehearse", "small", kernels="passed") == 0
    assert "REHEARSAL" in capsys.readouterr().out.splitlines()[-1]
    assert '"is_rehearsal": true' in (tmp_path / "logs" / "results.json").read_text()
    assert not command.RECORD.exists()


@pytest.mark.parametrize("text", ['{"format_version": 2, "runs": []}', "<<<<<<<", "[]"])
def test_a_record_of_another_format_is_left_alone(run, text):
    command.RECORD.write_text(text)
    with pytest.raises(SystemExit, match="is not of format 1"):
        run("A", kernels="passed")
    assert command.RECORD.read_text() == text


def test_the_summary_stays_short_and_has_a_cause_for_each_part():
    def failed(name):
        causes = [f"test_{index}: {name} fault {index} {'x' * 900}" for index in range(200)]
        return {"verdict": "failed", "seconds": 1, "causes": causes, "notes": ["y" * 900] * 2}

    parts = {name: failed(name) for name in command.parts.NAMES}
    run = {"card": "A", "source": "0", "date": "", "versions": {}, "parts": parts}
    text = summary.summarise(run, [])
    assert len(text) <= summary.MOST_CHARACTERS
    assert all(f"{name} fault 0" in text for name in parts)


def test_the_builds_sources_are_dated_by_their_contents(tmp_path):
    (source := tmp_path / "tree" / "engine").mkdir(parents=True)
    for name in ("same", "changed", "removed"):
        (source / name).write_text("old")
    mirror(source.parent, ["engine"], tmp_path / "copy")
    for path in (copy := tmp_path / "copy" / "engine").iterdir():
        os.utime(path, (1, 1))
    (source / "changed").write_text("new")
    os.utime(source / "changed", (0, 0))
    (source / "removed").unlink()
    mirror(source.parent, ["engine"], tmp_path / "copy")
    is_new = {path.name: path.stat().st_mtime > 1 for path in copy.iterdir()}
    assert is_new == {"same": False, "changed": True}
