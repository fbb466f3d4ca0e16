"""Whether the keywords that a message advises can be given to the call that the user made."""

import inspect
import os
import re
import sys
from functools import cache

import geosph
from geosph.reconstruction.exceedance import Exceedance
from geosph.reconstruction.series import Resample

PACKAGE = os.path.dirname(geosph.__file__) + os.sep
# What these do not take themselves, they pass on.
PASSED_ON = {"plot_panels": "plot_map", "write_gif": "plot_map", "cross_validate": "fit", "plot_residuals": "plot_map"}
# This catches what is raised under it, and gives its own advice.
CATCHING = ("_position_names",)


@cache
def public_calls():
    """The keywords of each public function, class and method, by name."""
    found = {}
    owners = [getattr(geosph, name) for name in geosph.__all__ if not name.startswith("_")]
    for owner in (*owners, Exceedance, Resample):
        members = dict(inspect.getmembers(owner, inspect.isfunction)) if inspect.isclass(owner) else {}
        if callable(owner) and owner not in (geosph.GeosphError, geosph.GeosphWarning):
            members[owner.__name__] = owner
        for name, call in members.items():
            if not name.startswith("_"):
                found.setdefault(name, set()).update(inspect.signature(call).parameters)
    return {name: keywords | found.get(PASSED_ON.get(name), set()) for name, keywords in found.items()}


def advised(message):
    """Its bare keywords. One inside brackets that follow a name is plainly that call's, and a quoted one is data."""
    message = re.sub(r"(?<=\w)\((?:[^()]|\([^()]*\))*\)", "()", message)
    return set(re.findall(r"(?<![\w'\"+-])([a-z_]{2,})=(?!=)", message))


def outermost_call():
    """The name and the keywords of the public call that is running, if the user made one."""
    frame, found = sys._getframe(), None
    while frame:
        if frame.f_code.co_name in CATCHING and frame.f_back and sys.exc_info()[0] is None:
            return None
        found = frame.f_code if frame.f_code.co_filename.startswith(PACKAGE) else found
        frame = frame.f_back
    if found is None or found.co_name not in public_calls() or f"{os.sep}cli{os.sep}" in found.co_filename:
        return None
    keywords = set(found.co_varnames[: found.co_argcount + found.co_kwonlyargcount])
    takes_more = found.co_flags & inspect.CO_VARKEYWORDS
    return found.co_name, keywords | (public_calls()[found.co_name] if takes_more else set())


def misleading(message):
    """What is wrong with a message that is being given now, or None."""
    if not (keywords := advised(message)) or not (call := outermost_call()):
        return None
    named = [own for name, own in public_calls().items() if re.search(rf"\b{name}\b", message)]
    lacking = keywords - call[1] - set().union(*named)
    return f"{call[0]} takes no {sorted(lacking)}: {message}" if lacking else None
