# No updates: the baseline.
_target_: torchda.filters.FreeRun
members: ${model.members}
degree: ${model.degree}
index_set: ${model.index_set}
