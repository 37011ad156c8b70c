"""A sweep's jobs and their folders, which are all made before the first job starts."""

import json
import math
import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import cast

import hydra
from omegaconf import DictConfig, OmegaConf

from torchda.cli.folders import ERROR, JOB_LIST, OUTPUT, holds_run, in_use, make_room, require_idle
from torchda.cli.hydra_adapter import make_current, swept_overrides
from torchda.cli.keys import require_known_keys
from torchda.cli.sources import RECORD, record_of
from torchda.errors import InputError, StorageError
from torchda.io.comparison.folders import CSV_NAME, HTML_NAME, SWEEP_MARK
from torchda.keeping import replacing, set_aside
from torchda.migrations import require_readable

JOB_LIST_FORMAT = 1
MOST_JOBS = 100_000  # Making the folders of so many takes hours.


@dataclass(frozen=True)
class Job:
    folder: Path
    label: str  # The settings in which it differs from the others.

    def state(self) -> tuple[str, str]:
        """As its files tell, so that it is known whatever became of the processes; and a remark."""
        if (self.folder / ERROR).is_file():
            return "failed", (self.folder / ERROR).read_text("utf-8").partition("\n")[0].removeprefix("error: ")
        try:
            summary = json.loads((self.folder / "summary.json").read_bytes())
        except (OSError, ValueError):
            summary = {}
        if summary.get("complete"):
            counts = {"lost run(s)": summary["failed_runs"], "warning(s)": len(summary["warnings"])}
            return "done", ", ".join(f"{count} {what}" for what, count in counts.items() if count)
        if in_use(self.folder):
            return "running", ""
        return "stopped" if holds_run(self.folder) else "not started", ""


def make_jobs(config: DictConfig, folder: Path, arguments: list[str]) -> list[Job]:
    """Gives each job its folder and its config, so that one that never starts can be resumed too."""
    options, jobs, configs = _options(config), [], []
    of_hydra = cast(list[str], OmegaConf.to_container(config.hydra.overrides.hydra))
    for number, overrides in enumerate(product(*options)):
        own = hydra.compose(config.hydra.job.config_name, [*of_hydra, *overrides], return_hydra_config=True)
        OmegaConf.copy_cache(config, own)  # So that ${now:...} is the same in all.
        own.hydra.job.num = own.hydra.job.id = number
        make_current(own)
        label = " ".join(text for text, others in zip(overrides, options, strict=True) if len(others) > 1)
        jobs.append(Job(Path(os.path.normpath(folder / str(own.hydra.sweep.subdir))), label))
        configs.append(own)
    if len({job.folder for job in jobs} - {folder}) < len(jobs) or any(folder not in j.folder.parents for j in jobs):
        raise InputError("hydra.sweep.subdir must give each job a folder of its own. Put ${hydra.job.num} in it.")
    require_known_keys(configs)
    _keep_earlier(folder, jobs)
    for job, own in zip(jobs, configs, strict=True):
        make_room(job.folder, own, ERROR, OUTPUT, "summary.json")  # They tell a job's state.
        with replacing(job.folder / RECORD) as path:
            path.write_text(record_of(own.hydra), "utf-8")
        records = {
            "config": OmegaConf.masked_copy(own, [str(key) for key in own if key != "hydra"]),
            "hydra": OmegaConf.masked_copy(own, "hydra"),
            "overrides": own.hydra.overrides.task,
        }
        for name, record in records.items():
            with replacing(job.folder / ".hydra" / f"{name}.yaml") as path:
                OmegaConf.save(record, path)
    listed = [{"folder": job.folder.relative_to(folder).as_posix(), "label": job.label} for job in jobs]
    with replacing(folder / JOB_LIST) as path:
        path.write_text(
            json.dumps({"format": JOB_LIST_FORMAT, "arguments": arguments, "jobs": listed}, indent=1), "utf-8"
        )
    return jobs


def read_jobs(folder: Path) -> tuple[list[Job], list[str]]:
    """A sweep's jobs, and the arguments that started it."""
    try:
        listing = json.loads((folder / JOB_LIST).read_bytes())
        require_readable(folder / JOB_LIST, listing["format"], JOB_LIST_FORMAT)
        return [Job(folder / job["folder"], job["label"]) for job in listing["jobs"]], listing["arguments"]
    except (ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{folder / JOB_LIST} is damaged. Resume each job's own folder.") from error


def _options(config: DictConfig) -> list[list[str]]:
    """For each key, its overrides."""
    typed = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    options = swept_overrides([*typed, *config.hydra.overrides.task], MOST_JOBS + 1)
    if math.prod(map(len, options)) > MOST_JOBS:
        raise InputError(
            f"The sweep has more than {MOST_JOBS:,} jobs. List fewer values; runs= repeats within one job."
        )
    return options


def _keep_earlier(folder: Path, jobs: list[Job]) -> None:
    """Sets aside an earlier sweep as a whole, and any other file under the name of one of the sweep's own."""
    folders = [job.folder for job in jobs]
    with suppress(OSError):  # There is no list, or it is not torchda's.
        folders += [job.folder for job in read_jobs(folder)[0]]
    if (folder / SWEEP_MARK).exists():
        folders += [path for path in folder.iterdir() if path.name.isdecimal()]
    earlier = {path for path in folders if (path / ".hydra").is_dir() and folder in path.resolve().parents}
    require_idle(*earlier)
    pages = [HTML_NAME, CSV_NAME] if earlier else []
    set_aside(folder, [*sorted(path.relative_to(folder) for path in earlier), JOB_LIST, SWEEP_MARK, *pages])
