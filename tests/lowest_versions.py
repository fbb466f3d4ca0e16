"""Print a pip constraint for the lowest version of each dependency in pyproject.toml."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in ("test", "benchmarks")]
    for requirement in sum(extras, project["dependencies"]):
        name, lowest = requirement.split(">=")
        print(f"{name.split('[')[0]}=={lowest}")
