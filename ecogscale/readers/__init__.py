"""From files, arrays and MNE objects to recordings and cohorts."""

from ecogscale.readers.arrays import events_from_mne, make_recording
from ecogscale.readers.export import to_mne
from ecogscale.readers.ingestion import ingest

__all__ = ["events_from_mne", "ingest", "make_recording", "to_mne"]
