"""The numpy-level operator and the paper's tools. Needs neither xarray nor dask."""

from geosph.core.covariance.prior import Smoothing
from geosph.core.harmonics.basis import basis
from geosph.core.harmonics.designs import design_strength
from geosph.core.harmonics.synthesis import evaluate, evaluate_grid
from geosph.core.nodes import antipodal_completion, antipodal_partners, fibonacci_nodes, xu_nodes
from geosph.core.paper.antipodal import antipodal_points
from geosph.core.paper.degree_choice import validate_degree
from geosph.core.paper.fekete import fekete_points, paper_degrees
from geosph.core.paper.operator import Operator, tune_smoothing
from geosph.core.paper.theory import KKT, analyse, lebesgue_constant, norming_constant, parity_singular_values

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
