"""A sweep's jobs and their folders, which are all made before the first job starts."""

import itertools
import json
import os
from dataclasses import dataclass
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from torchda.cli.folders import ERROR, JOB_LIST, holds_run, in_use, move_aside, require_idle
from torchda.errors import InputError, StorageError
from torchda.reporting.comparison.folders import CSV_NAME, HTML_NAME, SWEEP_MARK
from torchda.storage import replacing

JOB_LIST_FORMAT = 1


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
    loader, options = GlobalHydra.instance().config_loader(), _options(config)
    jobs, configs = [], []
    for number, overrides in enumerate(itertools.product(*options)):
        own = loader.load_sweep_config(config, list(overrides))
        own.hydra.job.num = own.hydra.job.id = number
        HydraConfig.instance().set_config(own)
        label = " ".join(text for text, others in zip(overrides, options, strict=True) if len(others) > 1)
        jobs.append(Job(Path(os.path.normpath(folder / str(own.hydra.sweep.subdir))), label))
        configs.append(own)
    if len({job.folder for job in jobs} - {folder}) < len(jobs) or any(folder not in j.folder.parents for j in jobs):
        raise InputError("hydra.sweep.subdir must give each job a folder of its own. Put ${hydra.job.num} in it.")
    _keep_earlier(folder, jobs)
    for job, own in zip(jobs, configs, strict=True):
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
        if listing["format"] == JOB_LIST_FORMAT:
            return [Job(folder / job["folder"], job["label"]) for job in listing["jobs"]], listing["arguments"]
    except (ValueError, KeyError, TypeError) as error:
        raise StorageError(f"{folder / JOB_LIST} is damaged. Resume each job's own folder.") from error
    raise StorageError(
        f"{folder / JOB_LIST} has format {listing['format']}, and this torchda reads {JOB_LIST_FORMAT}. Upgrade it."
    )


def _options(config: DictConfig) -> list[list[str]]:
    """For each key its overrides, in the order in which Hydra's sweeper combines them."""
    typed = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    parser, options = OverridesParser.create(GlobalHydra.instance().config_loader()), {}
    for override in parser.parse_overrides([*typed, *config.hydra.overrides.task]):
        key = override.get_key_element()
        if not override.is_sweep_override():
            options[key] = [f"{key}={override.get_value_element_as_str()}"]
        elif override.is_discrete_sweep():
            options[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
        else:
            raise InputError(f"Cannot sweep over '{override.input_line}'. List the values, as in {key}=1,2,3.")
        if not options[key]:
            raise InputError(f"'{override.input_line}' gives no value, so the sweep has no job.")
    return list(options.values())


def _keep_earlier(folder: Path, jobs: list[Job]) -> None:
    """Moves an earlier sweep aside as a whole, and any other run that is where a job will write."""
    earlier = [job for job in jobs if holds_run(job.folder)]
    if (folder / JOB_LIST).exists():
        earlier += read_jobs(folder)[0]
    elif (folder / SWEEP_MARK).exists():
        earlier += [Job(path, "") for path in folder.iterdir() if path.name.isdecimal() and holds_run(path)]
    if earlier:
        require_idle(*(job.folder for job in earlier))
        names = sorted({job.folder.relative_to(folder) for job in earlier})
        move_aside(folder, [*names, JOB_LIST, SWEEP_MARK, HTML_NAME, CSV_NAME], "sweep")
