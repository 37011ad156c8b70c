# No updates: the baseline.
_target_: torchda.filters.FreeRun
members: ${model.members}
