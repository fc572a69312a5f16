"""The HTML templates in pages/. Whatever is filled in is escaped."""

import base64
from typing import Any

import jinja2

from pifon import __version__
from pifon.io.table import cell, columns_of, with_interval


def render(template: str, **values: Any) -> str:
    """Fill an HTML template with these values, and escape them."""
    loader = jinja2.PackageLoader("pifon.report", "pages")
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    pages.globals.update(
        version=__version__, cell=cell, columns_of=columns_of, with_interval=with_interval
    )
    pages.filters["png"] = lambda png: "data:image/png;base64," + base64.b64encode(png).decode()
    return pages.get_template(template).render(values)
