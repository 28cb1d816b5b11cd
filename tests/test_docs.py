"""Every Python example in the manual runs, page by page, in an empty folder."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import qcodes_qreadout as qr
import qcodes_qreadout_drivers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# A block that needs a real device is marked by the line before it.
BLOCK = re.compile(r"(?<!<!-- needs hardware -->\n)^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_the_examples_on_a_page_run_in_order(page, lab, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    try:
        for number, block in enumerate(examples(page), 1):
            exec(compile(block, f"{page.name}, example {number}", "exec"), names)
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))

    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_tests_that_the_theory_page_names_exist():
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "theory.md").read_text(encoding="utf-8"))
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py"))

    assert len(named) > 15
    assert [name for name in named if f"def {name}(" not in sources] == []


def test_the_reference_has_every_public_name_with_its_true_signature():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = [*qr.__all__, *qcodes_qreadout_drivers.__all__]
    assert [name for name in public if not re.search(rf"`{name}\b", page)] == []

    for name, documented in re.findall(r"^\| `(\w[\w.]*)(\(.*?\))`", page, re.MULTILINE):
        found = attrgetter(name)(qr)
        found = found.__init__ if found is qr.OptimalReadout else found  # Its metaclass hides it.
        parameters = inspect.signature(found).parameters.values()
        bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
        assert documented == str(inspect.Signature(bare)), name
