"""Finding damage in a run's folder, and clearing away what can be derived again."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property

from ecogscale.pipeline.intake import Intake
from ecogscale.pipeline.journal import Journal
from ecogscale.pipeline.layout import read_record, whole_group
from ecogscale.pipeline.rotation import Files, Rotation, files_of
from ecogscale.pipeline.withdrawal import is_derived, remove_result
from ecogscale.schema import Attrs
from ecogscale.store import contents, publish, register
from ecogscale.store.audit import damage_of_source
from ecogscale.store.linked import CHANGED
from ecogscale.store.location import Location
from ecogscale.store.recordings import Label, recording_places, remove_recordings
from ecogscale.store.summaries import SHARED
from ecogscale.store.verification import Damage, check_group


@dataclass
class Repair:
    intake: Intake
    journal: Journal
    # Ingested recordings, which are never cleared away.
    damaged: dict[Label, str] = field(default_factory=dict)
    _found: dict[Location, Files] = field(default_factory=dict)  # before the run's steps

    @cached_property
    def _rotation(self) -> Rotation:
        return Rotation(self.intake.layout)

    @contextmanager
    def _listed(self) -> Iterator[None]:
        is_elsewhere = self.intake.config.keys.cohort
        with (
            self.intake.layout.root.as_listed(),
            self.intake.cohort.as_listed() if is_elsewhere else nullcontext(),
        ):
            yield

    def _own_cohorts(self) -> list[Location]:
        layout = self.intake.layout
        return [*layout.all_preprocessed(), *([] if self.intake.config.keys.cohort else [layout.cohort])]

    def _recordings(self) -> dict[Location, Label]:
        places = recording_places(self.intake.cohort)
        return {
            place: label for label, place in places.items() if label[0] not in self.intake.config.keys.exclude
        }

    def _groups(self) -> dict[Location, Files]:
        layout = self.intake.layout
        names = {
            *self.intake.config.asked,
            *dict(layout.results()),
            *read_record(layout.last_state).get("analyses", ()),
        }
        results = [layout.root / name for name in publish.published_names(layout.root) if name in names]
        derived = [place for root in layout.all_preprocessed() for place in recording_places(root).values()]
        derived += layout.all_summaries()
        places = [*self._recordings(), *derived, *filter(_is_result, results)]
        groups = dict(zip(places, layout.root.map(files_of, places, reads=True), strict=True))
        unknown = [place for place in derived if not self._rotation.is_untouched(place, groups[place])]
        for place, is_ours in zip(unknown, layout.root.map(is_derived, unknown), strict=True):
            if not is_ours:
                del groups[place]
        return groups

    def check(self, *, everything: bool) -> None:
        with self._listed():
            unmarked, self._found = self._unmarked(), self._groups()
            due = self._rotation.due(self._found)
            damage = self._read(dict.fromkeys(self._found) if everything else due, with_sources=everything)
            cohorts = [root for root in self._own_cohorts() if root.exists()]
            touched = [
                place for place, files in self._found.items() if not self._rotation.is_untouched(place, files)
            ]
            # A list repeats its recordings' metadata, which somebody may have edited.
            outdated = [
                root
                for root in cohorts
                if register.needs_rebuilding(root) or any(place.parent.parent == root for place in touched)
            ]
        self._mend_markers(unmarked)
        if not self.journal.dry_run:
            for root in outdated:
                register.rebuild(root)
        self._act_on(damage)

    def check_suspects(self) -> bool:
        """Read each group that a failure names. Returns whether that found damage that was not known."""
        messages = "\n".join([*self.journal.missing.values(), *self.journal.errors.values()])
        if not messages:
            return False
        with self._listed():
            recordings = self._recordings()
            named = [p for p in self._groups() if p.url in messages and recordings.get(p) not in self.damaged]
            damage = self._read(dict.fromkeys(named))
        self._act_on(damage)
        return bool(damage)

    def _read(
        self, groups: Mapping[Location, Collection[str] | None], *, with_sources: bool = False
    ) -> dict[Location, list[Damage]]:
        """The damage in these groups, of which some files are read, or all."""

        def check(place: Location) -> list[Damage]:
            damage = check_group(place, thorough=True, only=groups[place])
            if damage or not with_sources:
                return damage
            return [
                own for own in damage_of_source(place) if CHANGED in own.cause
            ]  # Ingesting sees to one that is gone.

        found = self.intake.layout.root.map(check, list(groups), reads=True)
        return {place: damage for place, damage in zip(groups, found, strict=True) if damage}

    def _act_on(self, found: Mapping[Location, list[Damage]]) -> None:
        recordings = self._recordings() if found else {}
        for place, damage in found.items():
            self.journal.log(f"damaged: {_described(damage)}")
            if place in recordings:
                self.damaged[recordings[place]] = _described(damage)
            else:
                self._clear(place)

    def _clear(self, place: Location) -> None:
        layout = self.intake.layout
        self.journal.record(
            "repair", [""], f"{layout.relative(place)} is damaged, and is made again if needed"
        )
        if self.journal.dry_run:
            return
        if place.parent == layout.root:
            remove_result(layout, place.name)
        elif place.parent.parent == layout.summaries:
            publish.withdraw(place)
        else:
            remove_recordings(place.parent, [place.name])

    def _unmarked(self) -> dict[Location, Attrs]:
        """Each folder of groups that has lost its metadata, with those. They say only what it is."""
        layout, cohorts = self.intake.layout, self._own_cohorts()
        markers = {place: publish.stamp("cohort") for place in cohorts}
        markers[layout.summaries] = publish.stamp("folder of summaries")
        for cohort in cohorts:
            markers |= {place.parent: {} for place in recording_places(cohort).values()}

        def is_unmarked(place: Location) -> bool:
            ours = any(name.startswith(("sub-", "ses-", SHARED, publish.MARKER)) for name in place.children())
            return ours and whole_group(place) is None

        lost = layout.root.map(is_unmarked, list(markers))
        return {place: markers[place] for place, is_lost in zip(markers, lost, strict=True) if is_lost}

    def _mend_markers(self, markers: Mapping[Location, Attrs]) -> None:
        for place, attributes in markers.items():
            self.journal.record(
                "repair", [""], f"{self.intake.layout.relative(place)} has lost its {publish.MARKER}"
            )
            if not self.journal.dry_run:
                publish.write_group(place, attributes)

    def remember(self) -> None:
        """What this run wrote counts as read, and what is still damaged as unread."""
        groups = self._found
        if self.journal.done or self.journal.errors or self.journal.missing:
            with self._listed():
                groups = self._groups()
        recordings = self._recordings() if self.damaged else {}
        self._rotation.remember(
            {p: files for p, files in groups.items() if recordings.get(p) not in self.damaged}
        )


def _is_result(place: Location) -> bool:
    """A folder under an analysis's name may be something else altogether, which is not a run's to clear away."""
    found = whole_group(place)
    if found:
        return contents.is_result_named(place.name, found)
    return bool(set(place.children()) - set(contents.strays(place)))


def _described(damage: list[Damage]) -> str:
    more = f" (and {len(damage) - 1} more)" if len(damage) > 1 else ""
    return f"{damage[0].place}: {damage[0].cause}{more}"
