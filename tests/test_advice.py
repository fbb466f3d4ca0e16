"""No message advises what does not exist. conftest.py checks each one that a test meets against its call."""

import ast
import re
from pathlib import Path

from advice import advised, misleading, public_calls

import geosph
from geosph.cli import main


def texts():
    """Each piece of text that is no docstring, and each option that `errors.option` spells out."""
    for path in Path(geosph.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text())
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        parts = {part for node in ast.walk(tree) if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in ast.walk(tree):
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings | parts:
                yield node.value
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "option":
                name = getattr(node.args[0], "value", None)
                yield f"Use {name}=X (--{name.replace('_', '-')} X)" if isinstance(name, str) else ""


def test_each_keyword_and_flag_in_a_message_exists():
    sentences = [text for text in texts() if re.search(r"[A-Za-z]{2} [a-z]{2}", text)]
    keywords = set().union(*map(advised, sentences))
    flags = {flag for text in sentences for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]\b(?!-?X)", text)}
    options = [option for command in (main, *main.commands.values()) for option in command.params]
    assert len(keywords) > 40
    assert keywords <= set().union(*public_calls().values())
    assert flags <= {flag for option in options for flag in (*option.opts, *option.secondary_opts)}


def test_the_watch_on_messages_sees_a_keyword_of_another_call():
    found = []

    class Probe:
        def __hash__(self):
            found.extend(map(misleading, ["Pass covariates=.", "Pass to_grid(covariates=x).", "Pass name=."]))
            return hash("synop")

        def __eq__(self, other):
            return other == "synop"

    geosph.sample_path(Probe())
    assert found[:3] == ["sample_path takes no ['covariates']: Pass covariates=.", None, None]
