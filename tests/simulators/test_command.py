"""An outside program as a simulator."""

import json
import sys

import numpy as np
import pytest

from torchda.errors import InputError
from torchda.simulators import Call, Runner, Simulator

FILES = ["{input}", "{output}"]


def script(folder, text):
    (folder / "model").write_text(f"#!/bin/sh\n{text}\n")
    (folder / "model").chmod(0o755)


def run(simulator, calls):
    return Runner(simulator).run(calls)


@pytest.mark.parametrize("workers", [0, 1])
def test_the_program_gets_the_documented_file_and_its_arguments_as_they_are(workers, tmp_path):
    script(tmp_path, 'cp "$1" "$2"; cp "$1" seen.json; printf "%s\\n" "$3" "$4" > arguments')
    command = ["./model", *FILES, "--seed={seed}", "$HOME; * {other}"]
    simulator = Simulator.command(command, cwd=tmp_path, workers=workers)
    (states,) = run(simulator, [Call(0.5, 2.0, {"a": 0.1 + 0.2, "b": np.eye(2)}, {"k": 3.0}, 7)])
    assert (simulator.random, simulator.name) == (True, "model")
    assert states.tolist() == [0.1 + 0.2, 1, 0, 0, 1]
    assert (tmp_path / "arguments").read_text().splitlines() == ["--seed=7", "$HOME; * {other}"]
    assert json.loads((tmp_path / "seen.json").read_text()) == {
        "start": 0.5,
        "end": 2.0,
        "states": {"a": 0.1 + 0.2, "b": [[1, 0], [0, 1]]},
        "parameters": {"k": 3.0},
        "seed": 7,
    }


@pytest.mark.slow
def test_a_program_fails_alone(tmp_path, monkeypatch):
    script(
        tmp_path,
        """case $3 in
        0) echo 'no mesh' >&2; exit 3;;
        1) kill -SEGV $$;;
        2) echo 'iterating'; sleep 600;;
        3) ;;
        4) echo 'a = 1' > "$2";;
        5) echo '{"a": NaN}' > "$2";;
        *) echo '{"a": 5}' > "$2";;
        esac""",
    )
    monkeypatch.chdir(tmp_path)
    simulator = Simulator.command(["./model", *FILES, "{seed}"], workers=1, timeout=2)
    monkeypatch.chdir("/")
    *failures, states = run(simulator, [Call(0.0, 1.0, {"a": 0.0}, {}, seed) for seed in range(7)])
    causes = ["exited with code 3", "SIGSEGV", "timeout of 2 s", "without writing", "not JSON", "must be finite"]
    assert all(cause in failure.cause for cause, failure in zip(causes, failures, strict=True))
    assert [failure.output for failure in failures[:4]] == ["no mesh\n", "", "iterating\n", ""]
    assert states.tolist() == [5.0]


def test_a_program_that_a_scheduler_stopped_is_run_again(tmp_path):
    script(tmp_path, 'if mkdir first; then kill -TERM $$; fi; cp "$1" "$2"')
    simulator = Simulator.command(["./model", *FILES], cwd=tmp_path, workers=1)
    assert run(simulator, [Call(0.0, 1.0, {"a": 4.0}, {}, None)]) == [4.0]


@pytest.mark.parametrize(
    ("command", "settings", "message"),
    [
        ("./model {input} {output}", {}, "must be a list"),
        ([], {}, "must be a list"),
        (["./absent", *FILES], {}, "no program './absent'"),
        ([__file__, *FILES], {}, "not executable"),
        ([sys.executable, "{input}"], {}, "has no {output}"),
        ([sys.executable, {"input": None}], {}, "in quotes"),
        ([sys.executable, *FILES], {"cwd": "absent"}, "not a folder"),
    ],
)
def test_a_wrong_command_is_refused_at_once(command, settings, message):
    with pytest.raises(InputError, match=message):
        Simulator.command(command, **settings)
