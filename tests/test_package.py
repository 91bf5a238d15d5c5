"""The package installs whole, needs no extras, and keeps its layers."""

import ast
import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skrand
from tests.test_docs import ROOT, blocks

LAYERS = """plot planning simulation compose estimators estimands analysis models inference data
design datasets numerics exceptions"""
EXTRAS = "pandas", "polars", "pyarrow", "matplotlib", "dask", "distributed", "duckdb", "ibis"
HIDE_EXTRAS = f"""
import sys
class Hidden:
    def find_spec(self, name, *args):
        if name in {EXTRAS}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Hidden())
"""


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme(source, tmp_path):
    clone, site, pip = tmp_path / "clone", tmp_path / "site", (sys.executable, "-m", "pip")
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    shutil.copytree(ROOT / "skrand", clone / "skrand")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, clone)
        (requirement,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
            run("git", *identity, *step, cwd=clone)
        requirement = f"git+{clone.as_uri()}"
    else:
        pytest.skip("git is not installed")
    run(*pip, "install", *offline, "--target", site, requirement)

    quickstart = (ROOT / "docs" / "examples" / "quickstart.py").read_text()
    example = [
        x.source for x in doctest.DocTestParser().get_examples(blocks(ROOT / "README.md")[0][1])
    ]
    environment = os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}
    for code in ([HIDE_EXTRAS, quickstart], example):  # the first command needs no extra
        code = "\n".join([*code, "import skrand; print(skrand.__file__)"])
        output = run(sys.executable, "-c", code, cwd=tmp_path, env=environment)
        assert "Model-assisted estimate" in output and str(site) in output
    assert (site / "skrand" / "py.typed").exists()
    assert "Thall and Vail" in (site / "skrand" / "datasets" / "data" / "epilepsy.txt").read_text()


def test_imports_point_down():
    layers, package = LAYERS.split(), Path(skrand.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = layers.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skrand"):
                assert layers.index(node.module.split(".")[1]) >= own, f"{path}: {node.module}"


def private_names(tree):
    """Return the underscored names that a module defines."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            found.add(getattr(node, "attr", getattr(node, "id", None)))
    return found


def test_no_package_reads_anothers_underscored_names():
    """A class may use what it inherits, through ``self`` or ``super()``."""
    package = Path(skrand.__file__).parent
    for folder in (path for path in package.iterdir() if (path / "__init__.py").exists()):
        trees = {path: ast.parse(path.read_text("utf-8")) for path in folder.glob("*.py")}
        own = set().union(*map(private_names, trees.values()), {"_replace", "_make", "_fields"})
        for path, tree in trees.items():
            for node in ast.walk(tree):
                if isinstance(node, ast.ImportFrom):
                    assert not any(re.match("_[a-z]", x.name, re.I) for x in node.names), path
                elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                    inherited = ast.unparse(node.value) in ("self", "super()")
                    assert inherited or node.attr in own, f"{path}: {node.attr}"


def test_public_objects_have_examples():
    modules = skrand, skrand.datasets, skrand.plot, skrand.exceptions
    for member in filter(callable, (getattr(m, name) for m in modules for name in m.__all__)):
        assert ">>>" in member.__doc__, member
