"""The tables of docs/benchmarks.md, each between a marker with its name and an end marker."""

NAMES = (
    "kernels",
    "core",
    "designs",
    "gradients",
    "adaptation",
    "slots",
    "commands",
    "scaling",
    "studies",
    "bounds",
    "asymptotic_error",
    "multistage",
    "readings",
    "link",
    "nr_decoder",
)
FIGURES = ("ber_figure", "adaptation_figure", "throughput_figure")  # they draw, and have no table


def page_of(name: str) -> str:
    return {"asymptotic_error": "results.md", "readings": "files.md"}.get(name, "benchmarks.md")


def with_table(page: str, name: str, table: str) -> str:
    before, start, rest = page.partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition("<!-- end -->")
    if not end:
        raise ValueError(f"the page has no markers for the table {name}")
    return f"{before}{start}{table}\n{end}{after}"
