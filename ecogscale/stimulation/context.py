"""The networks that every patient's sites are compared with."""

from collections.abc import Mapping

import numpy as np

import ecogscale as es
from ecogscale.anatomy.atlas import Atlas
from ecogscale.errors import warn
from ecogscale.spectral.wavelets import check_below_nyquist
from ecogscale.stimulation.connectomes import Connectome
from ecogscale.stimulation.options import Options
from ecogscale.store.cohort import Cohort, sessions_of


class Networks(es.Context[Options]):
    def prepare(self, cohort: Cohort, options: Options) -> None:
        """Check the bands against the whole cohort, and open the connectome once."""
        fastest = max((session.sfreq for session in sessions_of(cohort)), default=np.inf)
        for name, band in (options.bands or {}).items():
            check_below_nyquist(band, fastest, f"any recording, for the band {name}")
        self.connectome = _connectome(options)
        wanted = {"coherence": True, "envelope": options.envelope, "connectome": self.connectome is not None}
        self.names = [name for name, is_wanted in wanted.items() if is_wanted]

    def key(self, patient: str, part: str) -> Mapping[str, object]:
        return {"connectome": self.connectome}


def _connectome(options: Options) -> Connectome | None:
    if isinstance(options.connectome, str):
        return Connectome(
            options.connectome,
            atlas=Atlas(options.connectome_atlas) if options.connectome_atlas else None,
            surfaces=options.connectome_surfaces,
            values="z" if options.connectome_z else "correlation",
        )
    for name in ("connectome_atlas", "connectome_surfaces", "connectome_z"):
        if getattr(options, name):
            warn(f"{name} has no effect without a connectome (--connectome).")
    return options.connectome
