"""`Networks`."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Networks:
    """Says which network each report is from. Pass it to `fit` as `networks`.

    Each network gets a noise of its own, and each but the reference an offset. The field is on the reference's level.

    Parameters
    ----------
    name : str
        The variable that labels each station or each report, such as "source".
    reference : str or number
        The label of the network that has no offset.

    Examples
    --------
    >>> import geosph, numpy as np
    >>> sondes = geosph.open_observations(geosph.sample_path("radiosondes"))
    >>> sondes["kind"] = "station", np.resize(["old", "new"], sondes.sizes["station"])
    >>> sondes["t500"] += 2 * (sondes["kind"] == "old")
    >>> fitted = geosph.fit(sondes, "t500", networks=geosph.Networks("kind", reference="new"))
    >>> round(fitted.networks.loc["old", "offset"])
    2
    """

    name: str
    reference: Any = field(kw_only=True)
