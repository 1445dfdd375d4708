import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
import sys
import typing
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest
import typer

import jaxprecode as jp
import jaxprecode.plots
from benchmarks.page import NAMES, page_of, with_table
from jaxprecode import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
QUICK_START, *OTHER_NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


@pytest.mark.slow
def test_docstring_examples_hold():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(jp.__path__, "jaxprecode.")]
    results = [doctest.testmod(module, extraglobs={"jp": jp, "jax": jax}) for module in modules]
    written = sum(path.read_text("utf-8").count(">>> ") for path in ROOT.glob("jaxprecode/**/*.py"))
    assert sum(result.attempted for result in results) == written  # a decorator can hide a docstring
    assert not any(result.failed for result in results)


FUNCTIONS = [getattr(jp, name) for name in jp.__all__ if inspect.isfunction(getattr(jp, name))] + [
    function
    for module in (jaxprecode.plots, jp.projections)
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if function.__module__ == module.__name__ and not name.startswith("_")
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_public_function_types_and_explains_every_argument(function):
    signature = inspect.signature(function)
    for argument, parameter in signature.parameters.items():
        assert f"{argument}: " in function.__doc__
        assert parameter.annotation not in (typing.Any, parameter.empty)
    assert ("Returns:" in function.__doc__) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [name for name in jp.__all__ if inspect.isclass(getattr(jp, name))])
def test_tools_can_list_a_public_classes_members(name):
    cls = getattr(jp, name)
    assert [member for member in vars(cls) if not member.startswith("_") and not hasattr(cls, member)] == []


def code_of(page):
    text = page.read_text("utf-8")
    if page.stem == "tutorial":
        text = re.sub(r"```sh\njaxprecode (.*)", r"```python\nrun('\1')", text)
    return "\n".join(re.findall(r"(?s)```python\n(.*?)```", text))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, run):
    """A page without imports of its own goes on from the paper's example. The tutorial's commands run too."""
    names = {"jax": jax, "jp": jp, "problem": jp.load_problem("paper", 5), "key": jax.random.key(0)}
    code, printed = code_of(page), {}

    def record(*values, **_):
        printed.setdefault(sys._getframe(1).f_lineno, " ".join(map(str, values)))

    with jax.enable_x64(page.stem != "README"):  # whose readers have set nothing
        exec(code, {"print": record, "run": run} | ({} if "import jaxprecode" in code else names))
    for number, line in enumerate(code.splitlines(), 1):
        if stated := re.search(r"print\(.*\)  # (\W*\d.*)", line):
            expected = numbers_in(stated[1])
            assert numbers_in(printed[number])[: len(expected)] == pytest.approx(expected, abs=0.06), line


def numbers_in(text):
    return [float(word) for word in re.findall(r"(?<![\w.])-?\d+\.\d+", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_of_a_page_have_only_flags_that_exist(page):
    commands = typer.main.get_command(cli.app_with(cli.COMMANDS)).commands
    for line in "".join(re.findall(r"(?s)```sh\n(.*?)```", page.read_text("utf-8"))).replace("\\\n", " ").splitlines():
        if found := re.search(r"(?:^|&& )jaxprecode (\w+) ([^#|>&]*)", line):
            commands[found[1]].make_context(found[1], shlex.split(found[2]))


def test_every_public_name_has_a_docstring_for_the_api_page():
    assert [name for name in jp.__all__ if (getattr(jp, name).__doc__ or f"{name}(").startswith(f"{name}(")] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if name == "api.md" and anchor:
            assert anchor.removeprefix("jaxprecode.") in jp.__all__
        elif anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_a_benchmark_rewrites_only_its_own_table():
    empty = "<!-- a -->\n<!-- end -->\ntext\n<!-- b -->\n<!-- end -->\n"
    once = with_table(empty, "a", "old")
    assert with_table(once, "a", "new") == "<!-- a -->\nnew\n<!-- end -->\ntext\n<!-- b -->\n<!-- end -->\n"
    with pytest.raises(ValueError, match="no markers"):
        with_table(empty, "c", "new")


@pytest.mark.parametrize("name", NAMES)
def test_every_benchmark_has_one_table(name):
    section = (ROOT / "docs" / page_of(name)).read_text("utf-8").split(f"<!-- {name} -->")[1].split("<!-- end -->")[0]
    assert section.count("| what |") == 1


def plots(notebook):
    return sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


def printed_in(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return "".join(output.text for output in outputs if output.get("name") == "stdout")


def assert_same_figures(printed, committed):
    """To their rounding or sampling error. Times and the tiny errors of cross-checks differ between machines."""
    found, expected = (numbers_in(re.sub(r"[\d.]+(e[-+]\d+| m?s\b)", "", text)) for text in (printed, committed))
    assert len(found) == len(expected)
    for value, stated in zip(found, expected, strict=True):
        assert value == pytest.approx(stated, abs=0.101 if stated == round(stated, 1) else 0.06, rel=0.02)


@pytest.mark.slow
@pytest.mark.notebooks
def test_the_quick_start_runs_in_a_kernel(monkeypatch):
    notebook = nbformat.read(QUICK_START, 4)
    committed, text = plots(notebook), printed_in(notebook)
    monkeypatch.delenv("MPLBACKEND")
    nbclient.execute(notebook, cwd=str(QUICK_START.parent), timeout=600)
    assert plots(notebook) == committed > 0
    assert_same_figures(printed_in(notebook), text)


@pytest.mark.slow
@pytest.mark.notebooks
@pytest.mark.parametrize("path", OTHER_NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_committed_with_its_plots(path, monkeypatch, capsys):
    """In this process, whose compiled programs it shares."""
    notebook = nbformat.read(path, 4)
    monkeypatch.chdir(path.parent)
    plt.close("all")
    with jax.numpy_rank_promotion("allow"):  # as a reader has it
        exec("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"), {})
    assert len(plt.get_fignums()) == plots(notebook) > 0
    assert_same_figures(capsys.readouterr().out, printed_in(notebook))
