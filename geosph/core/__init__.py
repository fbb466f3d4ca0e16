"""The numpy-level operator and the paper's tools. Needs neither xarray nor dask."""

from geosph.core.antipodal import antipodal_points
from geosph.core.degree_choice import validate_degree
from geosph.core.fekete import fekete_points, paper_degrees
from geosph.core.harmonics import basis
from geosph.core.nodes import antipodal_completion, antipodal_partners, design_strength, fibonacci_nodes, xu_nodes
from geosph.core.operator import Operator, tune_smoothing
from geosph.core.prior import Smoothing
from geosph.core.theory import KKT, analyse, lebesgue_constant, norming_constant, parity_singular_values
from geosph.core.transforms import evaluate, evaluate_grid

__all__ = [
    "KKT",
    "Operator",
    "Smoothing",
    "analyse",
    "antipodal_completion",
    "antipodal_partners",
    "antipodal_points",
    "basis",
    "design_strength",
    "evaluate",
    "evaluate_grid",
    "fekete_points",
    "fibonacci_nodes",
    "lebesgue_constant",
    "norming_constant",
    "paper_degrees",
    "parity_singular_values",
    "tune_smoothing",
    "validate_degree",
    "xu_nodes",
]
