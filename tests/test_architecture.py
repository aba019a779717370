"""The order of the stages, and the dependencies that they declare."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import heliocast

PACKAGE = Path(heliocast.__file__).parent
STAGES = ["core", "data", "features", "models", "forecast", "evaluate", "report", "training"]
STAGES += ["service", "api", "cli"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_stage_imports_only_from_those_before_it():
    files = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE or path.stem == "api"]
    for path in files:
        allowed = STAGES[: STAGES.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py")) + 1]
        ours = {name.split(".")[1] for name in imports(path) if name.startswith("heliocast.")}
        assert ours <= set(allowed), path
    assert len(files) > 100


def test_all_that_is_imported_is_declared():
    def plain(name):
        return name.lower().replace("_", "-")

    project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())
    extra = project["project"]["optional-dependencies"]["chronos"]
    lines = project["project"]["dependencies"] + extra
    declared = {plain(re.split("[<>=]", line)[0]) for line in lines}
    tops = {name.split(".")[0] for path in PACKAGE.rglob("*.py") for name in imports(path)}
    distributions = packages_distributions()
    for top in tops - sys.stdlib_module_names - {"heliocast"}:
        assert declared & set(map(plain, distributions[top])), top
