"""`load_reconstruction`."""

from os import PathLike
from typing import Any

from geosph.reconstruction.fields.winds import is_wind
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.saving import storage
from geosph.reconstruction.wind import Wind


def load_reconstruction(path: str | PathLike[str]) -> Any:
    """Open a Reconstruction or a Wind that its `save` wrote. A large one stays on disk until it is used."""
    field, sources = storage.read(path)
    return (Wind if is_wind(field) else Reconstruction)(field, sources)
