"""Print the requirements of one of the package's extras, quoted for xargs."""

import re
import sys
import tomllib
from pathlib import Path

EXTRAS = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"][
    "optional-dependencies"
]


def requirements(extra: str) -> list[str]:
    found = []
    for requirement in EXTRAS[extra]:
        own = re.fullmatch(r"carmcmc\[(.*)\]", requirement)
        found += [part for name in own[1].split(",") for part in requirements(name)] if own else [requirement]
    return found


if __name__ == "__main__":
    print(*(f'"{requirement}"' for requirement in requirements(sys.argv[1])))
