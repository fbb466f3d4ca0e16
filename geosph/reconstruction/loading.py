"""`load_reconstruction`."""

from os import PathLike
from typing import Any

from geosph.reconstruction.fields.winds import is_wind
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.saving import storage
from geosph.reconstruction.several import Reconstructions
from geosph.reconstruction.wind import Wind


def load_reconstruction(path: str | PathLike[str]) -> Any:
    """Open a saved fit, of this or any earlier release.

    Parameters
    ----------
    path : str or Path
        A file that a fit's `save` wrote.

    Returns
    -------
    Reconstruction, Reconstructions or Wind
        As it was saved. A large one stays on disk until it is used.

    Examples
    --------
    >>> import geosph
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> fitted = geosph.fit(sondes, "z500")
    >>> fitted.save("fit.nc")
    >>> geosph.load_reconstruction("fit.nc").name
    'z500'
    """
    found, sources = storage.read(path)
    if isinstance(found, dict):
        return Reconstructions({name: Reconstruction(field, sources) for name, field in found.items()}, sources)
    fitted = (Wind if is_wind(found) else Reconstruction)(found, sources)
    fitted._loaded_from = tuple(sources)
    return fitted
