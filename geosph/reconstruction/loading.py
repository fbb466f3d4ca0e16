"""`load_reconstruction`."""

from os import PathLike
from typing import Any

from geosph.reconstruction.fields.winds import is_wind
from geosph.reconstruction.reconstruction import Reconstruction
from geosph.reconstruction.saving import storage
from geosph.reconstruction.wind import Wind


def load_reconstruction(path: str | PathLike[str]) -> Any:
    """Open a saved fit, of this or any earlier release.

    Parameters
    ----------
    path : str or Path
        A file that `Reconstruction.save` or `Wind.save` wrote.

    Returns
    -------
    Reconstruction or Wind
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
    field, sources = storage.read(path)
    return (Wind if is_wind(field) else Reconstruction)(field, sources)
