"""What a study changes in its copy of a finished report: the names, and why it is flagged."""

import re
from collections.abc import Mapping, Sequence
from html import escape

_NAME = re.compile(r'(<span data-name="([\w-]+)">)[^<]*')
_FLAGS = re.compile(r"<!--study-->.*?<!--/study-->", re.S)


def with_names(page: str, names: Mapping[str, str]) -> str:
    """Replace the names of tissues and regions, which are given by the `key` of their `Part`."""
    return _NAME.sub(lambda m: m[1] + escape(names[m[2]]) if m[2] in names else m[0], page)


def with_flags(page: str, flags: Sequence[str]) -> str:
    """Put the reasons for which the group's page flags this visit at the top of its report."""
    if not _FLAGS.search(page):  # an earlier release's report has no place for them
        page = page.replace("</h1>", "</h1><!--study--><!--/study-->", 1)
    box = (
        '<p id="study" class="warning"><strong>The <a href="group.html">study</a> flags this '
        f"visit.</strong> {escape(' '.join(flags))}</p>"
    )
    return _FLAGS.sub(lambda _: f"<!--study-->{box if flags else ''}<!--/study-->", page, 1)
