"""The layout that docs/contributing.md draws, held by reading the source."""

import ast
import importlib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pyro_projnormal as pn

ROOT = Path(pn.__file__).parent
# Each may import only those before it.
LAYERS = ["data", "maths", "distributions", "angles", "optimise", "formula", "results", "fitting", "infer"]
LAYERS += ["models", "plot", "old_names", "__init__"]
# By the file's path below the package, such as ("data", "rows") or ("data", "__init__").
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(ROOT.rglob("*.py"))
}


def imports():
    """The importing file, the module as a path from the top of all packages, and each name taken from it."""
    for file, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((file, tuple(alias.name.split(".")), None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = (ROOT.name, *file)[: -node.level] if node.level else ()
                module = (*base, *(node.module.split(".") if node.module else ()))
                yield from ((file, module, alias.name) for alias in node.names)


OWN = [(file, module[1:], name) for file, module, name in imports() if module[0] == ROOT.name]


def package_of(file):
    """Each ready-made model counts as a package of its own."""
    return file[:2] if file[0] == "models" else file[:1]


def test_imports_point_down():
    def layer(name):
        return LAYERS.index(name if (name,) in TREES or (name, "__init__") in TREES else "__init__")

    edges = {("/".join(file), file[0], (*module, name)[0]) for file, module, name in OWN}
    assert [(file, target) for file, own, target in sorted(edges) if layer(target) > layer(own)] == []
    assert {target for _, own, target in edges if own == "optimise"} <= {"optimise", "maths", "data"}


def test_the_lowest_layers_know_nothing_of_pyro():
    users = {file[0] for file, module, _ in imports() if module[0] == "pyro"}
    assert "distributions" in users and not users & {"data", "maths", "optimise", "formula", "results"}


def test_the_algorithms_know_nothing_of_pyro_or_of_models():
    used = {module[:3] for file, module, _ in imports() if file[:2] == ("infer", "algorithms")}
    own = {module[1:] for module in used if module[0] == ROOT.name}
    assert own == {("optimise",), ("infer", "algorithms")} and not any(m[0] == "pyro" for m in used)


def test_no_modules_import_each_other_in_a_circle():
    graph = defaultdict(set)
    for file, module, name in OWN:
        targets = (*module, name), (*module, name, "__init__"), module, (*module, "__init__")
        graph[file].add(next(target for target in targets if target in TREES))
    assert len([*TopologicalSorter(graph).static_order()]) > 100  # It raises CycleError, naming the circle.


def test_a_package_is_used_through_its_init():
    faults = []
    for file, module, name in OWN:
        if name == "PopulationDecoder":
            continue  # Its package cannot import it, as that would import scikit-learn.
        if module == file[: len(module)] or (module[:-1] == file[: len(module) - 1] and module in TREES):
            continue  # A package that holds the file, or a module in such a package.
        parent = module[:-1]
        at_door = parent in (file[: len(parent)], ("models",))
        if not (
            at_door
            and name in getattr(importlib.import_module(".".join((ROOT.name, *module))), "__all__", [name])
        ):
            faults.append(f"{'/'.join(file)}: {'.'.join(module)}.{name}")
    assert not faults, "\n".join(faults)


def test_no_package_touches_the_underscored_attributes_of_another():
    owners, uses = defaultdict(set), []
    for file, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                owners[node.name].add(package_of(file))
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                owners[node.id].add(package_of(file))
            elif isinstance(node, ast.Attribute) and node.attr[0] == "_" and not node.attr.endswith("__"):
                if not (isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")):
                    uses.append((file, node))
                elif isinstance(node.ctx, ast.Store):
                    owners[node.attr].add(package_of(file))
    assert uses
    faults = [
        f"{'/'.join(file)}:{node.lineno}: {ast.unparse(node)}"
        for file, node in uses
        if owners[node.attr] and package_of(file) not in owners[node.attr]
    ]
    assert not faults, "\n".join(faults)


def faults_in_source(is_fault):
    return [
        f"{'/'.join(file)}:{node.lineno}"
        for file, tree in TREES.items()
        for node in ast.walk(tree)
        if is_fault(node)
    ]


def test_a_line_holds_one_assignment():
    def is_packed(node):
        if isinstance(node, ast.Assign):
            is_pairwise = isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
            return is_pairwise or len(node.targets) > 1
        return isinstance(node, ast.NamedExpr)

    assert faults_in_source(is_packed) == []


def test_a_choice_is_an_if_statement():
    assert faults_in_source(lambda node: isinstance(node, ast.IfExp)) == []


def test_every_function_and_class_says_what_it_does():
    def is_silent(node):
        if not isinstance(node, ast.FunctionDef | ast.ClassDef) or node.name.startswith("__"):
            return False
        is_overload = any("overload" in ast.unparse(decorator) for decorator in node.decorator_list)
        return not (is_overload or ast.get_docstring(node))

    assert faults_in_source(is_silent) == []


def test_one_name_stands_for_one_type():
    """Classes and aliases with no underscore, which other modules may import."""
    places = defaultdict(list)
    for file, tree in TREES.items():
        for node in tree.body:
            name = ""
            if isinstance(node, ast.ClassDef):
                name = node.name
            elif isinstance(node, ast.Assign):
                name = ast.unparse(node.targets[0])
            elif isinstance(node, ast.AnnAssign):
                name = ast.unparse(node.target)
            if name[:1].isupper() and not name.isupper():
                places[name].append("/".join(file))
    assert "ProjectedNormal" in places
    assert {name: files for name, files in places.items() if len(files) > 1} == {}
