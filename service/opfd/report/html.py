"""Renders the web page's view of one result as a single HTML file that needs no server and no network."""

import base64
import hashlib
import posixpath
import re
from pathlib import Path
from typing import Any

import orjson

from opfd.schemas.options import Options

_WEB = Path(__file__).parents[1] / "web"

# The only two forms of import and export that the page's modules use.
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "(\.\.?/[\w./-]+\.js)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?(?:function|const|class) (\w+))", re.MULTILINE)

_DOCUMENT = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>opfd report</title>
<style>{style}</style>
</head>
<body>
<header class="masthead"><h1>opfd</h1><p>Optimal power flow report</p></header>
<main id="view"><noscript>This report needs JavaScript to draw itself.</noscript></main>
<script id="data" type="application/json">{data}</script>
<script>{library}</script>
<script type="module">{script}</script>
</body>
</html>
"""


def render_report(description: dict[str, Any], options: Options, result: dict[str, Any]) -> str:
    """Render a grid's description and the result of solving it with these options. Save the page as UTF-8."""
    data = orjson.dumps({"description": description, "result": result, "margin": options.load_margin_percent})
    style, script = _read("view.css"), _bundle("report.js")
    library = f"/*\n{_read('vendor/d3.LICENSE')}*/\n{_read('vendor/d3.min.js')}"
    policy = (
        f"default-src 'none'; script-src {_digest(library)} {_digest(script)}; style-src {_digest(style)}; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    inert = data.decode().replace("<", "\\u003c")  # so that no id can end the element that holds it
    return _DOCUMENT.format(policy=policy, style=style, data=inert, library=library, script=script)


def _read(name: str) -> str:
    return (_WEB / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    """Return the hash by which a Content Security Policy allows an inline script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _bundle(entry: str) -> str:
    """Join a module and all that it imports into one script, because a file:// page cannot import modules.

    Each module gets a scope of its own.
    """
    scopes: dict[str, str] = {}

    def add(name: str) -> None:
        def import_of(match: re.Match[str]) -> str:
            needed = posixpath.normpath(posixpath.join(posixpath.dirname(name), match[2]))
            if needed not in scopes:
                add(needed)
            return f'const {match[1]} = modules["{needed}"];'

        source = _IMPORT.sub(import_of, _read(name))
        exported = ", ".join(export for _, export in _EXPORT.findall(source))
        source = _EXPORT.sub(r"\1", source)
        scopes[name] = f'modules["{name}"] = (() => {{\n{source}return {{ {exported} }};\n}})();\n'

    add(entry)
    return "const modules = {};\n" + "".join(scopes.values())
