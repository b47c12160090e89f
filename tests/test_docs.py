"""The manual's examples run, and its references are complete."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import typer
from cases import PULSE, SLAB, TIMES, command, shot

import shellflash_jax as sf
from shellflash_jax.cli.app import app
from shellflash_jax.runtime import cache

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8") for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}


def run_page(name):
    names = {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", PAGES[name], re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "csv":
            Path("samples.csv").write_text(code)
        elif language == "toml":
            Path("example.toml").write_text(code)
            assert (
                sf.read_sample("example.toml").inputs
                if "[[layer]]" in code
                else sf.read_instrument("example.toml").limits
            )
        elif language == "sh":
            for folder in re.findall(r"^mkdir (.*)", code, re.MULTILINE):
                Path(folder).mkdir()
            for arguments in re.findall(r"^shellflash (.*)", code, re.MULTILINE):
                assert command(arguments).exit_code == 0
    return names


@pytest.fixture(autouse=True)
def cache_and_figures_restored(monkeypatch):
    monkeypatch.setattr(cache, "_folder", cache._folder)
    yield
    plt.close("all")


WITH_EXAMPLES = [
    name for name, text in PAGES.items() if re.search("```(python|toml|sh\n(mkdir|shellflash))", text)
]


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name, capsys):
    run_page(name)
    if name == "README.md":
        assert f"```text\n{capsys.readouterr().out}```" in PAGES[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", sf.__all__)
def test_a_docstrings_example_runs(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(sf, name).__doc__, run_page("reference.md"), name, None, 0
    )
    report = []
    outcome = doctest.DocTestRunner().run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name in sf.__all__ if inspect.isfunction(getattr(sf, name))])
def test_a_docstring_describes_every_argument(name):
    function = getattr(sf, name)
    arguments = inspect.signature(function).parameters
    assert [one for one in arguments if not re.search(rf"\n +\**{one}: ", function.__doc__)] == []


def test_every_name_flag_and_status_is_documented():
    flags = [
        flag
        for one in typer.main.get_command(app).commands.values()
        for parameter in one.params
        for flag in parameter.opts
        if flag.startswith("--")
    ]
    for page, words in (
        ("command.md", flags),
        ("warnings.md", sf.Status.__members__),
    ):
        assert [word for word in words if not re.search(rf"`{word}\b", PAGES[page])] == []
    assert sorted(re.findall(r"::: shellflash_jax\.(\w+)", PAGES["reference.md"])) == sorted(sf.__all__)


def test_plots_draw_on_the_axes_they_are_given():
    curve = shot(biot=0.1, noise=0.01)
    result, (first, second, third) = sf.fit(curve, SLAB, PULSE), plt.subplots(3)[1]
    assert sf.plot_fit(curve, result, first) is first
    assert np.array_equal(first.lines[-1].get_ydata(), result.fitted)
    assert sf.plot_comparison({"fit": result}, second).lines[0].get_xdata() == [
        float(result.diffusivity) / 1e-6
    ]
    assert np.allclose(
        sf.plot_sensitivity(TIMES, {"flat": np.full(1001, 2e-6)}, third).lines[0].get_ydata(), 2
    )
    plt.close("all")


def test_every_warning_is_documented_and_every_link_leads_somewhere():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "shellflash_jax").rglob("*.py"))
    codes = set(re.findall(r'(?:Notice|Finding)\(\s*"(\w+)"', source))
    assert len(codes) > 30 and [code for code in codes if f"`{code}`" not in PAGES["warnings.md"]] == []
    for name, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (ROOT if name == "README.md" else ROOT / "docs") / (target or name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(path.name, ""), re.MULTILINE)
            anchors = ["", *(re.sub("[,?]", "", one.lower()).replace(" ", "-") for one in headings)]
            assert path.exists() and anchor in anchors, (name, target, anchor)


def test_the_citation_and_the_upgrade_note_are_of_this_version():
    assert f"\nversion: {sf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert PAGES["upgrading.md"].startswith(f"# Upgrading to {sf.__version__.rpartition('.')[0]}\n")
