"""The package's shape: what is public, what loads when, and which way imports point."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import vip_qacits as vq

ROOT = Path(vq.__file__).parent
LEVELS = {"theory": 0, "optics": 1, "frames": 2, "centering": 3, "sensing": 4, "simulation": 5, "pipeline": 6, "cli": 7}
PUBLIC = [getattr(vq, name) for name in vq.__all__ if name != "theory"] + [
    getattr(vq.theory, name) for name in vq.theory.__all__
]


def imports(path):
    nodes = [
        node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.Import | ast.ImportFrom)
    ]
    return [
        name for node in nodes for name in ([node.module] if hasattr(node, "module") else [a.name for a in node.names])
    ]


@pytest.mark.parametrize("part", LEVELS)
def test_imports_point_one_way(part):
    names = {name for path in (ROOT / part).glob("*.py") for name in imports(path)}
    assert max(LEVELS.get(name.split(".")[1], 0) for name in names if name.startswith("vip_qacits.")) <= LEVELS[part]
    assert part in ("pipeline", "cli") or not any(name.startswith("vip_hci") for name in names)
    assert part == "optics" or not any(name.startswith("hcipy") for name in names)


def test_every_module_is_private():
    assert [path.name for path in ROOT.rglob("[!_]*.py")] == []


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_every_argument_is_documented(item):
    methods = [value for name, value in vars(item).items() if inspect.isfunction(value) and not name.startswith("_")]
    for function in [*([] if item in (vq.Flag, vq.QacitsWarning) else [item]), *methods]:
        assert [
            name for name in inspect.signature(function).parameters if name != "self" and name not in function.__doc__
        ] == []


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
