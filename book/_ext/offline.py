"""Make the site self-contained: maths from its own files, and no scripts for remote kernels."""

import importlib.metadata
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config

# All that a page loads of the MathJax in sphinx-mathjax-offline, which is 20 times as large.
MATHJAX_FILES = ("tex-chtml.js", "output/chtml/fonts/woff-v2/*.woff")


def use_local_mathjax(app: Sphinx, config: Config) -> None:
    config.mathjax_path = "mathjax/tex-chtml.js"


def copy_mathjax(app: Sphinx, error: Exception | None) -> None:
    if error is not None or app.builder.format != "html":
        return
    package = importlib.metadata.distribution("sphinx-mathjax-offline")
    source = Path(
        str(package.locate_file("sphinx-mathjax-offline/static/mathjax"))
    )
    for pattern in MATHJAX_FILES:
        for path in source.glob(pattern):
            target = Path(
                app.outdir, "_static", "mathjax", path.relative_to(source)
            )
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)


def drop_thebe(
    app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any
) -> None:
    """Jupyter Book always adds Thebe's scripts, twice, which throws an error on every page."""
    for name in ("script_files", "css_files"):
        context[name][:] = [
            asset for asset in context[name] if not is_thebe(asset)
        ]


def is_thebe(asset: Any) -> bool:
    return (
        "thebe"
        in f"{asset.filename} {asset.attributes.get('body', '')}".lower()
    )


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("config-inited", use_local_mathjax)
    app.connect("html-page-context", drop_thebe, priority=900)
    app.connect("build-finished", copy_mathjax)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
