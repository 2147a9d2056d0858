"""The package's shape: what is public, what loads when, and which way imports point."""

import ast
import functools
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import vip_qacits as vq

ROOT = Path(vq.__file__).parent
# From the bottom up: a part may import those before it.
PARTS = ["theory", "optics", "instruments", "frames", "centering", "quadrants", "fit", "_estimate", "loop"]
PARTS += ["simulation", "references", "companions", "vip", "observation", "report", "reduction"]
PARTS += ["live", "surveys", "cli"]
MODULES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
PUBLIC = [getattr(vq, name) for name in vq.__all__ if name != "theory"] + [
    getattr(vq.theory, name) for name in vq.theory.__all__
]


def only_for_types(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


@functools.cache
def imports(module, for_types=True):
    """The modules that one imports, whether at its top or inside a function."""
    tree = ast.parse(MODULES[module].read_text("utf-8"))
    tree.body = [node for node in tree.body if for_types or not only_for_types(node)]
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {node.module} | ({f"{node.module}.{alias.name}" for alias in node.names} & set(MODULES))
    return names


def part_of(module):
    return [*module.split("."), ""][1] if module.startswith("vip_qacits") else ""


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_one_way(part):
    names = {name for module in MODULES if part_of(module) == part for name in imports(module)}
    upward = {name for name in names if part_of(name) in PARTS[PARTS.index(part) + 1 :]}
    assert upward == set()
    assert PARTS.index(part) >= PARTS.index("references") or not any(name.startswith("vip_hci") for name in names)
    assert part in ("optics", "loop", "simulation") or not any(name.startswith("hcipy") for name in names)


def test_no_import_circle():
    graph = {module: imports(module, for_types=False) for module in MODULES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert set(MODULES) <= set(order)


def test_every_module_is_private():
    assert [path.name for path in ROOT.rglob("[!_]*.py")] == []


def undocumented(function):
    """The arguments that neither head an entry of the docstring nor stand in it between backticks."""
    text = inspect.cleandoc(function.__doc__ or "")
    entries = re.findall(r"^([*\w, ]+?)(?: : .*)?\n    \S", text, re.MULTILINE)
    named = {*re.findall(r"\w+", " ".join(entries)), *re.findall(r"`(\w+)`", text), "self", "cls"}
    return [name for name in inspect.signature(function).parameters if name not in named]


def is_function(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def test_a_name_inside_another_word_does_not_count_as_documented():
    def example(r, x, on, size):
        """Return the next error on a frame of this `size`.

        Parameters
        ----------
        x : float
            In pixels.
        """

    assert undocumented(example) == ["r", "on"]


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_every_argument_is_documented(item):
    public = [getattr(item, name, None) for name in vars(item) if not name.startswith("_") or name == "__call__"]
    functions = [*([] if item in (vq.Flag, vq.QacitsWarning) else [item]), *filter(is_function, public)]
    assert {function.__name__: names for function in functions if (names := undocumented(function))} == {}


@pytest.mark.parametrize(
    "code",
    [
        "import vip_qacits",
        "import vip_qacits as v; v.Centering, v.theory.beta",
        "import contextlib, vip_qacits.cli as c\nwith contextlib.suppress(SystemExit): c.main(['--help'])",
    ],
)
def test_neither_vip_nor_hcipy_loads_until_needed(code):
    check = "\nimport sys; print('loaded:', *{'vip_hci', 'hcipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code + check], text=True).split("loaded:")[1].strip() == ""
