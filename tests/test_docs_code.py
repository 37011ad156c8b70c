"""Follows each page as a reader would, in an empty folder. A block that it does not know how to follow fails.

A `python` block is run, and a block with a title is saved under that name. Commands of torchda are run, without their
plots, or only up to the start of their work if they are long. Those that install or benchmark are only parsed.
"""

import argparse
import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest import mock

import pytest
import torch
from packaging.requirements import Requirement
from pages import PAGES, blocks_of, name_of
from problems import ROOT
from torch.distributed.run import parse_args as torchrun_arguments

import torchda as da
from torchda import assimilate, train_filter, train_model
from torchda.cli import compare, new, sweep
from torchda.cli.build import Builder
from torchda.cli.folders import JOB_LIST
from torchda.models.priors import Climate
from torchda.run.loop import Loop

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LONG = re.compile(
    r"launcher|resume=|filter=\S*nn_|model=kuramoto|experiment=(sakov|toedter|anderson|smoothing|qg|kolmogorov|learn_|reactor|school_flu_random)"
)


class Started(BaseException):
    """All is built, and the work would begin."""


class Reader:
    def __init__(self, torchda):
        self.command, self.names, self.unused = torchda, {}, set()

    def follow(self, block):
        language, title = re.fullmatch(r'(\w*)(?: title="(\S+)")?', block.info).groups()
        if title and language in ("py", "yaml", "json", "csv"):
            self.file(Path(title), block.content)
        elif block.info == "python":
            exec(block.content, self.names)
            results = [value for value in self.names.values() if isinstance(value, da.Result)]
            assert not any(result.summary()["failed_runs"] for result in results)
        elif block.info == "sh":
            for line in block.content.replace("\\\n", " ").splitlines():
                self.typed(*shlex.split(line, comments=True))
        else:
            pytest.fail(f"No test runs the block at line {block.map[0] + 1}. Make it python or sh, or give it a title.")

    def file(self, path, text):
        if path.exists():  # The page shows what a command wrote.
            assert json.loads(path.read_text()) == pytest.approx(json.loads(text), abs=1e-3)
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        if path.suffix == ".py":
            runpy.run_path(str(path))
        elif path.suffix != ".csv":
            self.unused.add(path.stem)

    def typed(self, program, *words):
        words = [re.sub(r"model.size=\d{4,}", "model.size=100", word) for word in words]  # Large fields take seconds.
        self.unused -= {Path(word.rpartition("=")[2]).stem for word in words}
        programs = {
            "torchda": self.torchda,
            "torchda-new": lambda *words: new.main(list(words)),
            "torchda-compare": lambda *words: compare.main(list(words)),
            "torchrun": self.torchrun,
            "python": self.python,
            ".venv/bin/python": self.python,
            "make": self.make,
            "pip": self.pip,
        }
        assert program in programs, f"No test runs the command {program}."
        programs[program](*words)

    def torchda(self, *words):
        if "-m" in words or "--multirun" in words or any(map(_resumes_a_sweep, words)):
            self.sweep(*words)
        elif LONG.search(" ".join(words)):
            self.up_to_the_work(*words)
        else:
            self.whole(*words)

    def whole(self, *words):
        with mock.patch("torchda.io.plots.figures", return_value=[]):
            assert self.command(*words) is None, words

    def sweep(self, *words):
        """Composes every job's config, and then takes the launcher's place. Of a long sweep it builds the last job."""
        jobs, begin = [], sweep.Sweep.begin

        def planned(self, *given):
            with mock.patch.object(sweep, "_share", side_effect=Started), pytest.raises(Started):
                begin(self, *given)
            jobs.extend(self.launched)
            raise Started

        with mock.patch.object(sweep.Sweep, "begin", planned):
            self.until_started(words)
        if LONG.search(" ".join(words)):
            self.up_to_the_work(f"resume={jobs[-1].folder}")
            return
        for job in jobs:
            self.whole(f"resume={job.folder}")

    def up_to_the_work(self, *words):
        """With a twin experiment of two rows, one step of training, and noise in place of a spin-up."""
        twin_times, climate = Builder._twin_times, Climate.__init__

        def noise(self, snapshots, shape):
            rng = torch.Generator().manual_seed(0)
            climate(self, lambda: 1e-3 * torch.randn(20, *shape, generator=rng, dtype=torch.float64), shape)

        with (
            mock.patch.object(Builder, "_twin_times", lambda self, count, *rest: twin_times(self, 2, *rest)),
            mock.patch.object(Climate, "__init__", noise),
            mock.patch.object(da, "train_filter", lambda *given, **named: train_filter(*given, **named | {"steps": 1})),
            mock.patch.object(da, "train_model", lambda *given, **named: train_model(*given, **named | {"steps": 1})),
            mock.patch.object(da, "assimilate", _started),
        ):
            self.until_started(words)

    def until_started(self, words):
        with pytest.raises(Started):
            pytest.fail(f"{shlex.join(words)} ended with: {self.command(*words)}")

    def torchrun(self, *words):
        parsed = torchrun_arguments(list(words))
        assert parsed.training_script == ("torchda" if parsed.no_python else "scripts/run.py")
        self.up_to_the_work(*parsed.training_script_args)

    def python(self, script, *words):
        if (script, *words[:1]) == ("-m", "pytest"):
            subprocess.run([sys.executable, script, *words, "--collect-only", "--quiet"], check=True, cwd=ROOT)
        elif script.startswith("benchmarks/"):
            _parse_only(ROOT / script, words)
        else:
            subprocess.run([sys.executable, script, *words], check=True)

    def make(self, *words):
        for file in (ROOT / "Makefile", ROOT / "pyproject.toml", *ROOT.glob("requirements*.txt")):
            shutil.copy(file, ".")  # Even a dry run notes a TORCH_BUILD beside the Makefile.
        steps = subprocess.run(["make", "--dry-run", *words], check=True, capture_output=True, text=True).stdout
        for arguments in re.findall(r"scripts/run.py (.*)", steps):
            self.up_to_the_work(*shlex.split(arguments))

    def pip(self, action, target):
        assert action == "install"
        if target not in (".", "git+URL", f"{PROJECT['name']}-{PROJECT['version']}-py3-none-any.whl"):
            wanted = Requirement(target.replace("git+URL", f"git+{ROOT.as_uri()}"))
            assert wanted.name == PROJECT["name"] and wanted.url
            assert wanted.extras <= set(PROJECT["optional-dependencies"])


def _resumes_a_sweep(word):
    return word.startswith("resume=") and Path(word.removeprefix("resume="), JOB_LIST).exists()


def _started(*given, **named):
    with mock.patch.object(Loop, "run", side_effect=Started):
        assimilate(*given, **named)


def _parse_only(script, words):
    parse = argparse.ArgumentParser.parse_args

    def parsed(parser):
        parse(parser, words)
        assert all(word in parser.format_help() for word in words)
        raise Started

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", parsed),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
        pytest.raises(Started),
    ):
        runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page)], ids=name_of)
def test_every_code_block_runs(page, torchda):
    reader = Reader(torchda)
    for block in blocks_of(page):
        reader.follow(block)
    assert not reader.unused, "No command reads these files."
