"""Put a download link, and a link to its chapter, under the title of each lab's page.

The notebooks cannot hold these, because they must also make sense away from the site.
"""

from pathlib import PurePosixPath

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx


def add_links(app: Sphinx, doctree: nodes.document) -> None:
    page = PurePosixPath(app.env.docname)
    if page.parent.name != "labs":
        return
    download = addnodes.download_reference(reftarget=f"{page.name}.ipynb")
    download += nodes.inline(text="Download this lab")
    line = nodes.paragraph("", "", download, nodes.Text(" to work on it"))
    if f"book/{page.name}" in app.env.found_docs:
        chapter = addnodes.pending_xref(
            refdomain="std",
            reftype="doc",
            reftarget=f"/book/{page.name}",
            refdoc=str(page),
            refexplicit=True,
        )
        chapter += nodes.inline(text="its chapter")
        line += [nodes.Text(", or go back to "), chapter]
    line += nodes.Text(".")
    title = next(doctree.findall(nodes.title))
    title.parent.insert(title.parent.index(title) + 1, line)


def setup(app: Sphinx) -> dict[str, bool]:
    # Before Sphinx collects the files to offer, at priority 500.
    app.connect("doctree-read", add_links, priority=400)
    return {"parallel_read_safe": True, "parallel_write_safe": True}
