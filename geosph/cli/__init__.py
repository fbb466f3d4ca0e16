"""The command line. It parses, calls the package and reports; the package is imported only once a command runs."""

from geosph.cli.commands import main

__all__ = ["main"]
