"""The command line: config to objects to a run to files."""

from torchda.cli.command import main

__all__ = ["main"]
