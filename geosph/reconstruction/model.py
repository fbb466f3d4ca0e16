"""What was fitted and how.

report = background + normal + scale × field + noise        (after any transform)
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from geosph._version import __version__
from geosph.core.covariance.prior import Smoothing
from geosph.core.screening.twins import TWIN_SHARE
from geosph.core.solvers.method import Method
from geosph.core.sphere import EARTH_RADIUS_KM
from geosph.transformations import UNBOUNDED, Link

REFERENCE = "Dell'Accio, Nudo, Perez and Pinar, Polynomial interpolation-regression on the sphere, arXiv:2605.13124"
_KEPT_ATTRS = ("standard_name", "long_name", "units", "units_metadata", "cell_methods", "comment", "positive")


@dataclass(frozen=True)
class Model:
    """`covariates` are those of the field itself. With a history, `normal` is the model of the normals' own fit.

    `history` holds the attributes of the history's Dataset, and `derived` what was done to the field after the fit.
    """

    name: str
    attrs: Mapping[str, Any]
    method: Method
    covariates: tuple[str, ...] = ()
    link: Link = Link()  # noqa: RUF009  (it is frozen)
    exact_ids: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    fixed: tuple[tuple[str, float], ...] = ()  # covariates that are held at one value
    normal: "Model | None" = None
    history: Mapping[str, Any] | None = None
    borrowed_history: bool = False  # it was learned from other slices
    background: bool = False
    # What is shown of the fit, if not the fitted variable: "increment", or a scalar that follows from a wind.
    shown: str | None = None

    @property
    def field_attrs(self) -> dict[str, Any]:
        """The source's attributes that still hold for a fitted field."""
        attrs = {key: str(self.attrs[key]) for key in _KEPT_ATTRS if self.attrs.get(key)}
        words = attrs["standard_name"].replace("_", " ") if "standard_name" in attrs else self.name
        return {"long_name": words} | attrs

    @property
    def units(self) -> dict[str, Any]:
        return {"units": str(self.attrs["units"])} if self.attrs.get("units") else {}

    @property
    def free_covariates(self) -> tuple[str, ...]:
        """Those of all terms that still need values."""
        names = (*(self.normal.covariates if self.normal else ()), *self.covariates)
        return tuple(name for name in names if name not in dict(self.fixed))

    @property
    def degree(self) -> int:
        return max(self.method.degree, self.normal.degree if self.normal else 0)

    @property
    def closed_form(self) -> bool:
        return self.method.closed_form or bool(self.normal and self.normal.closed_form)

    def provenance(self, degree: int) -> dict[str, Any]:
        """Global attributes for whatever is computed from the field."""
        smoothing = self.method.smoothing
        attrs = {
            "title": f"{self.field_attrs['long_name']} from scattered observations",
            "source": f"geosph {__version__}: spherical polynomial interpolation-regression",
            "references": REFERENCE,
            "geosph_degree": np.int32(degree),
            "geosph_finest_scale_km": float(f"{self.finest_scale_km(degree):.4g}")
            if self.closed_form
            else round(finest_scale_km(degree), 1),
            "geosph_smoothing": json.dumps(asdict(smoothing)) if smoothing else "0",
            "geosph_outliers": "auto" if self.method.reject else "keep",
            "geosph_exact_stations": json.dumps(self.exact_ids, ensure_ascii=False),
        }
        optional = {
            "covariates": ", ".join(self.free_covariates),
            "transform": self.link.transform,
            "bounds": self.link.bounds != UNBOUNDED and "{:g} to {:g}".format(*self.link.bounds),
            "history": self.history and f"normals from {self.history['record']}",
            "background": self.background and "corrected by the stations",
            "derived": "; ".join(self.derived),
        }
        return attrs | {f"geosph_{key}": value for key, value in optional.items() if value}

    def finest_scale_km(self, degree: int) -> float:
        """A closed form has no shortest wavelength, and resolves what its stations do."""
        smoothing = self.method.smoothing
        if smoothing and smoothing.closed_form and smoothing.twin_km:
            return min(finest_scale_km(degree), smoothing.twin_km / TWIN_SHARE)
        return finest_scale_km(degree)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "attrs": self.field_attrs,
            **asdict(self.method),
            "covariates": self.covariates,
            "transform": self.link.transform,
            "bounds": [bound if np.isfinite(bound) else None for bound in self.link.bounds],
            "exact_ids": self.exact_ids,
            "derived": self.derived,
            "fixed": dict(self.fixed),
            "normal": self.normal and self.normal.to_json(),
            "history": self.history,
            "borrowed_history": self.borrowed_history,
            "background": self.background,
            "shown": self.shown,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Model":
        """Format 1 has none of the keys that are asked for with a default."""
        low, high = stored.get("bounds", (None, None))
        return cls(
            name=stored["name"],
            attrs=stored["attrs"],
            method=method_from_json(stored),
            covariates=tuple(stored["covariates"]),
            link=Link(stored["transform"], (-np.inf if low is None else low, np.inf if high is None else high)),
            exact_ids=tuple(stored["exact_ids"]),
            derived=tuple(stored["derived"]),
            fixed=tuple(stored.get("fixed", {}).items()),
            normal=cls.from_json(stored["normal"]) if stored.get("normal") else None,
            history=stored.get("history"),
            borrowed_history=stored.get("borrowed_history", False),
            background=stored.get("background", False),
            shown=stored.get("shown"),
        )


def smoothing_from_json(stored: Mapping[str, Any]) -> Smoothing:
    divergent = tuple(stored["divergent"]) if stored.get("divergent") else None
    return Smoothing(**{**stored, "slopes": tuple(map(tuple, stored["slopes"])), "divergent": divergent})


def method_from_json(stored: Mapping[str, Any]) -> Method:
    given: dict[str, Any] = {field.name: stored[field.name] for field in fields(Method) if field.name in stored}
    given["smoothing"] = stored["smoothing"] and smoothing_from_json(stored["smoothing"])
    return Method(**given)


def finest_scale_km(degree: int) -> float:
    """Half the shortest wavelength."""
    return float(np.pi * EARTH_RADIUS_KM / max(degree, 1))
