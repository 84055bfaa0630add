"""Regenerates the tables of docs/results.md, each by the command that stands above it."""

import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import typer

from tdenet.io.atomic import write_text

PAGE = Path(__file__).parent.parent / "docs" / "results.md"
BLOCK = re.compile(
    r"^`python (-m benchmarks\.[^`]+)`\n(.*?)^<!-- end -->$", re.MULTILINE | re.DOTALL
)
_NAME = re.compile(r"^[A-Z][A-Z\d]{2,}")


def main(inputs: list[str], only: str = "", page: Path = PAGE) -> None:
    """INPUTS are NAME=PATH for the capitals in the commands. --only takes a regular expression."""
    paths = dict(given.split("=", 1) for given in inputs)
    commands = [
        command for command, _ in BLOCK.findall(page.read_text()) if re.search(only, command)
    ]
    names = {
        name for command in commands for word in command.split() for name in _NAME.findall(word)
    }
    if missing := names - paths.keys():
        raise typer.BadParameter(f"give a path for {', '.join(sorted(missing))}")
    for command in commands:
        print(command, file=sys.stderr)
        start = time.monotonic()
        words = [_NAME.sub(lambda name: paths[name[0]], word) for word in shlex.split(command)]
        printed = subprocess.run(
            [sys.executable, *words], stdout=subprocess.PIPE, text=True, check=True
        )
        tables = "".join(f"{table}\n" for table in re.findall(r"(?m)(?:^\|.*\n)+", printed.stdout))
        text = page.read_text()
        [block] = (match for match in BLOCK.finditer(text) if match[1] == command)
        write_text(page, f"{text[: block.start(2)]}\n{tables}{text[block.end(2) :]}")
        print(f"took {(time.monotonic() - start) / 60:.1f} min", file=sys.stderr)


if __name__ == "__main__":
    typer.run(main)
