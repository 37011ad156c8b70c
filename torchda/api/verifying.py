"""From the settings of `assimilate` to what a run is verified against."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchda.errors import InputError, as_numbers, require_flag
from torchda.run.schedule import Schedule, Verification
from torchda.run.setup import Setup

MOST_LEADS = 100


def set_verification(setup: Setup, schedules: Sequence[Schedule], truth: Any, leads: Any, verify: bool | str) -> None:
    """Gives each schedule its `truth` and its `verification`, where they are wanted."""
    if verify != "auto":
        require_flag("verify, unless it is auto,", verify)
    given, model = schedules[0].observations, setup.model
    needed = {"a withheld sensor": bool(setup.withheld), "leads": leads is not None, "verify=True": verify is True}
    cause = next((name for name, holds in needed.items() if holds), None)
    if cause and verify is False:
        raise InputError(f"verify=False leaves nothing to do for {cause}. Leave one of them out.")
    if setup.realisations and (cause or truth is not None):
        raise InputError(
            f"Verification is for one trajectory, and these are many realisations. Leave {cause or 'truth'} out."
        )
    if setup.distributed is not None and cause:
        raise InputError(
            f"A run on several processes is verified only against a truth. Leave {cause} out, or start one."
        )
    real_field = given.truth is None and not model.indexed and not model.positions.isnan().all()
    usual = verify == "auto" and (real_field or truth is not None) and not (setup.distributed or setup.realisations)
    verification = Verification(_leads(leads, schedules), required=bool(cause) or truth is not None)
    for schedule in schedules:
        schedule.verification = verification if cause or usual else None
        if truth is not None:
            from torchda.io.truth import supplied_truth

            schedule.truth = supplied_truth(truth, model, schedule)


def require_forecasts(setup: Setup) -> None:
    if setup.passes > 1:
        raise InputError(
            f"{type(setup.filter).__name__} sees the whole record at once, so it makes no forecasts from the analyses. "
            "Leave leads out, or name a filter such as ekf, etkf or particle."
        )


def _leads(leads: Any, schedules: Sequence[Schedule]) -> np.ndarray:
    """One lead is reached in steps like the table's own."""
    if leads is None:
        return np.empty(0)
    lengths = as_numbers("leads", leads).numpy()
    if lengths.ndim > 1 or not lengths.size or (lengths <= 0).any():
        raise InputError(f"leads is a positive length of time, or a list of them, not {leads!r}.")
    gaps = np.concatenate([np.diff(np.unique(own.times)) for own in schedules])
    span = max(own.times[-1] - own.times[0] for own in schedules)
    if not len(gaps) or lengths.max() <= gaps.min() / 2 or lengths.min() > span + gaps.max() / 2:
        raise InputError(
            f"No two rows lie as far apart as leads={leads!r}: the record spans {span:g}, in {len(gaps)} step(s). "
            "Leads are lengths of the model's time, which for dates is in time_unit."
        )
    if lengths.ndim:
        return np.unique(lengths)
    spacing = float(np.median(gaps))
    count = max(1, round(float(lengths) / spacing))
    stride = math.ceil(count / MOST_LEADS)
    return spacing * np.arange(count, 0, -stride)[::-1]
