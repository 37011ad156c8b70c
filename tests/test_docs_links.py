"""No link or anchor is broken, in the plain pages or in the site, and the site needs no network."""

import os
import re
import subprocess
import sys
from functools import cache
from html.parser import HTMLParser
from itertools import pairwise
from urllib.parse import unquote, urlsplit

import pytest
from pages import PAGES, name_of, spans_of, tokens_of
from problems import ROOT

import torchda as da
from torchda.cli.config import choices


def anchors_of(page):
    """As GitHub and GitLab make them from the headings."""
    headings = [inline for opening, inline in pairwise(tokens_of(page)) if opening.type == "heading_open"]
    texts = ["".join(span.content for span in heading.children) for heading in headings]
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in texts}


def leads_somewhere(link, source, anchors):
    parts = urlsplit(link)
    target = (source.parent / unquote(parts.path)).resolve() if parts.path else source
    return target.exists() and (not parts.fragment or unquote(parts.fragment) in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_plain_page_points_only_at_what_exists(page):
    links = [
        span.attrs.get("href") or span.attrs["src"] for span in spans_of(page) if span.type in ("link_open", "image")
    ]
    assert [link for link in links if "://" not in link and not leads_somewhere(link, page, anchors_of)] == []
    code = " ".join(span.content for span in spans_of(page) if span.type == "code_inline")
    paths = re.findall(r"(?<![\w/])(?:benchmarks|examples|notebooks|scripts|tests|torchda)/[\w./]*", code)
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_table_of_filters_gives_each_its_class():
    section = (ROOT / "docs" / "filters.md").read_text(encoding="utf-8").split("## All filters")[1].split("\n## ")[0]
    listed = dict(re.findall(r"^\| \[`(\w+)`\][^|]*\|[^|]*\| `?(\w*)", section, re.MULTILINE))
    configs = {name: (ROOT / "conf" / "filter" / f"{name}.yaml").read_text("utf-8") for name in choices("filter")}
    classes = {name: "".join(re.findall(r"_target_: torchda.filters.(\w+)", text)) for name, text in configs.items()}
    assert listed == classes


class Html(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.anchors, self.links, self.loads = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, pairs):
        attributes = dict(pairs)
        self.anchors.add(attributes.get("id"))
        if address := attributes.get("href") or attributes.get("src"):
            (self.links if tag == "a" else self.loads).append(address)


@pytest.mark.slow
def test_the_site_builds_whole_and_loads_nothing_from_the_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    environment = os.environ | {"NO_MKDOCS_2_WARNING": "1"}
    built = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    parsed = cache(Html)
    for page in set(tmp_path.resolve().rglob("*.html")) - {tmp_path.resolve() / "404.html"}:  # That is for a server.
        own = {*parsed(page).loads, *(link for link in parsed(page).links if "://" not in link)}
        assert not any(address.startswith("/") or urlsplit(address).scheme for address in own), page
        assert [link for link in own if not leads_somewhere(link, page, lambda to: parsed(to).anchors)] == [], page
    for module in (da, da.filters, da.noise, da.extend):
        public = {f"{module.__name__}.{name}" for name in module.__all__ if name not in ("extend", "filters", "noise")}
        assert public <= parsed(tmp_path / "reference" / f"{module.__name__}.html").anchors
