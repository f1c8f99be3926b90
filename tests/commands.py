"""Runs any command in this process, by the name under which users know it."""

import argparse
import pkgutil
import shlex
import tomllib
from pathlib import Path
from unittest import mock

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def run(line):
    """The exit status of a line such as "ihqsp info" or "export.build --k 2"."""
    name, *words = shlex.split(line)
    return pkgutil.resolve_name(PROJECT["scripts"].get(name, f"ihqsp.{name}:main"))(words)


class _Parsed(BaseException):
    pass


def accepts(line):
    """Whether the command takes these flags. It stops before it does any work."""

    def stopping(name):
        def parse(*arguments, **keywords):
            real(*arguments, **keywords)
            raise _Parsed

        real = getattr(argparse.ArgumentParser, name)
        return mock.patch.object(argparse.ArgumentParser, name, parse)

    with stopping("parse_args"), stopping("parse_intermixed_args"):
        try:
            run(line)
        except _Parsed:
            return True
        except SystemExit:
            return False
    raise AssertionError(f"{line} ran without parsing its flags")
