"""One run over several processes.

The first process leads: it alone runs the time loop and writes files. Its filter is a `Distributed`, which has every
process do each step on its own `Shard` of the ensemble.
"""
