"""The files, modules, functions and classes that the docs name exist."""

import ast
import re

from tests.support.paths import DOCS, ROOT

PAGES = sorted([*ROOT.glob("*.md"), *DOCS.rglob("*.md")])

_FOLDERS = "cpod|keystore|tests|benchmarks|fuzz|deploy|policies|docs"
_PATH = re.compile(rf"(?<![\w/.~:-])(?:{_FOLDERS})/[\w./*-]*")
_FORMAT_NAME = re.compile(r"cpod/[\w-]+/v\d+")  # Such as the statement type `cpod/order/v1`.
_MODULE = re.compile(r"python -m ((?:cpod|tests|benchmarks|fuzz)[\w.]*)")
# As in: `one` and `Other.method` in `cpod/file.py`.
_NAMES_IN_FILE = re.compile(r"((?:`[\w.]+`(?:,\s+|\s+and\s+))*`[\w.]+`)\s+in\s+`([\w/]+\.py)`")
# Two folders that runs make, a Kubernetes resource, and a file in a store's folder.
_NOT_IN_A_CHECKOUT = ("benchmarks/.cache/", "fuzz/findings/", "deploy/operator", "policies/HASH")


def missing_paths(text):
    text = re.sub(r"\]\([^)]*\)", "]", text)  # Links are relative, and test_links.py checks them.
    paths = [path.rstrip(".") for path in _PATH.findall(text)]
    return [
        path
        for path in paths
        if not (_FORMAT_NAME.fullmatch(path) or path.startswith(_NOT_IN_A_CHECKOUT))
        and not any(ROOT.glob(path.rstrip("/")))
    ]


def missing_modules(text):
    files = {module: ROOT / module.replace(".", "/") for module in _MODULE.findall(text)}
    return [
        module
        for module, file in files.items()
        if not (file.with_suffix(".py").exists() or (file / "__main__.py").exists())
    ]


def defined_names(body, prefix=""):
    """The functions, classes and variables of a module, with the classes' members as `Class.member`."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield prefix + node.name
        if isinstance(node, ast.ClassDef):
            yield from defined_names(node.body, f"{node.name}.")
        if isinstance(node, ast.Assign | ast.AnnAssign):
            yield prefix + ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target)


def missing_names(text):
    missing = []
    for names, path in _NAMES_IN_FILE.findall(text):
        file = ROOT / path
        defined = set(defined_names(ast.parse(file.read_text()).body)) if file.exists() else set()
        missing += [f"{name} in {path}" for name in re.findall(r"`(.+?)`", names) if name not in defined]
    return missing


def found_in_pages(find):
    return [f"{page.name}: {each}" for page in PAGES for each in find(page.read_text())]


def test_every_path_exists():
    assert found_in_pages(missing_paths) == []


def test_every_module_to_run_exists():
    assert found_in_pages(missing_modules) == []


def test_every_name_is_in_the_file_that_is_given_for_it():
    assert found_in_pages(missing_names) == []


def test_what_is_missing_is_found():
    text = (
        "`cpod/home.py`, `cpod/gone.py`, `cpod/order/v1`, `~/.cpod/tls` and `pytest tests/gone/`.\n"
        "`python -m tests.system.faults`, `python -m tests.gone`.\n"
        "`Home`, `Home.open` and\n`Home.gone` in `cpod/home.py`; `main` in `gone.py`."
    )
    assert missing_paths(text) == ["cpod/gone.py", "tests/gone/"]
    assert missing_modules(text) == ["tests.gone"]
    assert missing_names(text) == ["Home.gone in cpod/home.py", "main in gone.py"]
