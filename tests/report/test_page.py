import hashlib
import html.parser
import re

import pytest
from mixed_folder import CLEAN, analyze_mixed_folder
from viewing import chromium, needs_chromium


@pytest.fixture
def folder(tmp_path):
    return analyze_mixed_folder(tmp_path)


def test_the_report_escapes_names_and_fetches_nothing(folder, tmp_path):
    class Tags(html.parser.HTMLParser):
        def handle_starttag(self, tag, attributes):
            found.append((tag, dict(attributes)))

    found, page = [], (tmp_path / "report.html").read_text("utf-8")
    Tags().feed(page)
    assert {attributes["src"][:10] for _, attributes in found if "src" in attributes} == {"data:image"}
    assert not {"script", "link", "iframe"} & {tag for tag, _ in found}
    assert "=1+1&lt;img src=x&gt;" in page and "\x1b" not in page


@needs_chromium
def test_report_in_a_browser(folder, tmp_path):
    page = chromium("--dump-dom", tmp_path / "report.html")
    sources = re.findall(r'<img src="(.{10})', page)
    assert sources == ["data:image"] * 2  # one for each group of repeats
    assert "=1+1&lt;img src=x&gt;" in page and "<script" not in page
    assert all(
        part in page
        for part in ("2 failed", "half rise", "signal noise", hashlib.sha256(CLEAN.read_bytes()).hexdigest())
    )
