"""What a file's name says about its rows."""

import re
from functools import lru_cache
from pathlib import Path

from geosph.errors import GeosphError, option

_FIELD = re.compile(r"\{([^{}:]*)(?::(\d{1,3}))?\}|(\*)")
_EXAMPLE = option("path_pattern", "{station}_{}.csv")
_MOST_FIELDS = 8


@lru_cache(maxsize=8)
def _compiled(pattern: str) -> tuple[re.Pattern[str], list[str]]:
    expression = ""
    names = list[str]()
    end = 0
    fields = list(_FIELD.finditer(pattern))
    for field in fields:
        name = (field[1] or "").strip()
        width = field[2]
        body = f"[^/]{{{width}}}" if width else "[^/]+?" if name else "[^/]*?"
        expression += re.escape(pattern[end : field.start()]) + (f"({body})" if name else body)
        names = names + [name] * bool(name)
        end = field.end()
    if not names or len(set(names)) < len(names) or len(fields) > _MOST_FIELDS:
        raise GeosphError(
            f"path_pattern={pattern!r} must name, once each, the one to {_MOST_FIELDS} parts of a file's name that "
            f"matter, as in {_EXAMPLE}."
        )
    return re.compile(rf"(?:^|/){expression}{re.escape(pattern[end:])}(?:\.(?:gz|bz2|xz))?$"), names


def fields_of(path: Path, pattern: str | None) -> dict[str, str]:
    """{name} takes any text within one folder's or file's name, {name:5} five characters, and {} is passed over."""
    if pattern is None:
        return {}
    expression, names = _compiled(pattern)
    if not (match := expression.search(path.absolute().as_posix())):
        raise GeosphError(
            f"Its name does not fit path_pattern={pattern!r}. Leave the file out, or write {{}} for each part that "
            f"varies, as in {_EXAMPLE}."
        )
    return dict(zip(names, match.groups(), strict=True))
