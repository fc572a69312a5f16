"""A hook for MkDocs that copies into the site the repository's files that the pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files: Files, config: Any) -> Files:
    """Add each linked file that exists. MkDocs then reports a link to any other as broken."""
    linked = {name for page in ROOT.glob("docs/*.md") for name in LINK.findall(page.read_text())}
    for name in sorted(linked):
        if (ROOT / name).is_file():
            source, inclusion = str(ROOT / name), InclusionLevel.INCLUDED
            files.append(File.generated(config, name, abs_src_path=source, inclusion=inclusion))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point those links at the copies."""
    return LINK.sub(r"](\1)", markdown)
