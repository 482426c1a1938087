"""The pages in _build/html. Run by `make test-site`."""

from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

from tests.notebooks import CHAPTERS, ROOT

SITE = ROOT / "_build/html"
NAMES = [path.stem for path in [*CHAPTERS, *sorted(ROOT.glob("book/*.md"))]]

pytestmark = pytest.mark.site


@pytest.fixture(params=NAMES)
def page(request):
    return BeautifulSoup((SITE / f"book/{request.param}.html").read_bytes(), "html.parser")


def test_everything_that_a_page_loads_is_part_of_the_site(page):
    loaded = [tag.get("src") or tag["href"] for tag in page.select("[src], link[href]")]
    assert len(loaded) > 10
    for address in map(urlsplit, loaded):
        assert not address.netloc and not address.path.startswith("/")
        assert (SITE / "book" / unquote(address.path)).exists()
    assert "THEBE" not in str(page)


def test_maths_is_marked_up_and_has_its_renderer(page):
    if page.select(".math"):
        assert page.select_one("script[src*='_static/mathjax/tex-chtml.js']")
        assert list(SITE.glob("_static/mathjax/output/chtml/fonts/woff-v2/*.woff"))
    for element in page.select(".math, pre, code, script"):
        element.extract()
    assert "$" not in page.select_one("article").get_text()


def test_there_is_one_search_box(page):
    assert len(page.select(".search-button-field")) == 1


@pytest.mark.parametrize("page", [path.stem for path in CHAPTERS], indirect=True)
def test_figures_are_drawn_and_checks_are_hidden(page):
    images = page.select("article img")
    assert len(images) >= 4
    for image in images:
        assert len(image["alt"].split()) > 5 and image.find_parent("figure").figcaption
    assert "Checks of the numbers" not in page.get_text()
