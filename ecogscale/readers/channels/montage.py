"""What each channel was measured against, decided from the labels, the tables and the sidecar together."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ecogscale.anatomy.names import NameIndex, plain_label, tidy_label
from ecogscale.anatomy.pairs import named_contacts, split_contact
from ecogscale.errors import listing

_GRID_NEIGHBOURS = 4  # A contact that is paired with more than these is a reference.
_SHORT_PAIR = re.compile(r"(\d+)\s*[-–]\s*(\d+)$")
_UNDASHED_PAIR = re.compile(r"((\D+)\d+)[_/ ]?(\2\d+)")  # A1_A2, A1/A2 or A1A2
_MICROWIRE = re.compile(
    r"G[A-D][1-4]-(?!G[A-D]?\d)[A-Za-z]+\d"
)  # Neuralynx's headstage, and then the bundle's wire
_EDF_LABEL = 16  # characters, after which a label is cut off

# A clause that denies a montage, or that speaks of what was or may be done with the data afterwards.
_ASIDE = re.compile(
    r"\b(not|no|non|never|without|instead of|rather than|before|prior to)\b.*"
    r"|.*\b(later|can|could|may|should|recommend\w*|(for|in|during) (\w+ )?(analys[ie]s|review|display|viewing)"
    r"|stimulat\w*|ecg|ekg|emg|eog)\b.*"
)
_WORDS = {
    "bipolar": re.compile(r"bi-?polar"),
    "average": re.compile(r"(common|global|grand)[ _-]?(average|avg|mean|median)|\bcar\b|averag|\bavg\b"),
    "referential": re.compile(r"(mono|uni)-?polar|referential|common ref|mastoid|scalp|subgaleal|\bear"),
}
_AVERAGE_OF_FEW = re.compile(
    r"averag\w* (of|between) (?!all|every|(the )?(good|remaining|\w*\s?channels))|linked|mastoid|\bear"
)
_REFERENCE_LABEL = re.compile(r"(?i)-\s*(ref\d?|le)$")
_AVERAGE_LABEL = re.compile(r"(?i)-\s*(avg?|ave|average|car)$")


class Lead(NamedTuple):
    """One channel's contacts. A bipolar channel has a `cathode`; another may name its common `reference`."""

    contact: str
    cathode: str = ""
    reference: str = ""
    inverted: bool = False  # The label has the reference first.

    @property
    def contacts(self) -> tuple[str, ...]:
        return (self.contact, self.cathode) if self.cathode else (self.contact,)


def declared_reference(text: str) -> str:
    """The montage that a free text states, or an empty string if it states none, or several."""
    clauses = [_ASIDE.sub("", clause) for clause in re.split(r"[;,.()]|\bbut\b", text.lower())]
    kept = ";".join(clauses)
    kept = re.split(r"re-?referenced|converted to", kept)[-1]
    found = {kind for kind, words in _WORDS.items() if words.search(kept)}
    if "average" in found and _AVERAGE_OF_FEW.search(kept) and not re.search(r"common.?av|\bcar\b", kept):
        found = found - {"average"} | {"referential"}
    if found == {"average", "referential"}:
        return "average"
    return found.pop() if len(found) == 1 else ""


def read_leads(
    labels: Sequence[str], known: Sequence[str] = (), against: Sequence[str] = (), stated: str | None = None
) -> list[Lead]:
    """The contacts of each label.

    `known` names the electrode table's rows, `against` is the reference column of channels.tsv, and `stated`
    is the user's word on the montage.
    """
    index, names = NameIndex(known), [tidy_label(label) for label in labels]
    short = [match for name in names if (match := _SHORT_PAIR.search(name))]
    # A1-1, A1-2, A1-3 count along an electrode called A1, whereas A1-2, A2-3 are pairs.
    steps = sum(abs(int(match[1]) - int(match[2])) == 1 for match in short)
    counting = any(int(match[1]) == int(match[2]) for match in short) or 3 * steps <= len(short)
    undashed = {name: match for name in names if (match := _UNDASHED_PAIR.fullmatch(name))}
    leads = []
    for label, name in zip(labels, names, strict=True):
        if name in undashed and len({match[1] for match in undashed.values()}) > 1:
            leads.append(Lead(undashed[name][1], undashed[name][3]))
        elif ("-" not in name and "–" not in name) or (
            _MICROWIRE.fullmatch(name) and index.find(name[:3]) is None
        ):
            leads.append(Lead(name))
        elif len(label) == _EDF_LABEL and (whole := _completed(name)):
            leads.append(whole)
        elif index.find(label) is None and (rows := index.find_pair(label)):
            leads.append(Lead(known[rows[0]], known[rows[1]]))
        elif counting and stated != "bipolar" and _SHORT_PAIR.search(name):
            leads.append(Lead(name))
        else:
            anode, cathode = named_contacts(name)
            leads.append(Lead(anode, cathode) if anode[-1:].isdigit() or _is_midline(anode) else Lead(name))
    if any(against):
        leads = _with_references(leads, against, index)
    return leads if stated == "bipolar" else _without_common(leads, names, stated is not None)


def _completed(name: str) -> Lead | None:
    """The pair of neighbours that a label would have named, had its end not been cut off."""
    anode, _, rest = name.rpartition("-")
    stem, number = split_contact(anode)
    if number is None or not rest:
        return None
    cathode = f"{stem}{number + 1:0{len(anode) - len(stem)}}"
    return Lead(anode, cathode) if cathode.startswith(rest) and rest.startswith(stem[:2]) else None


def _is_midline(name: str) -> bool:
    return re.fullmatch(r"(?i)[a-z]{1,2}z", name) is not None


def _with_references(leads: list[Lead], against: Sequence[str], index: NameIndex) -> list[Lead]:
    """The reference column may name each channel's second contact."""
    stems = {split_contact(plain_label(lead.contact))[0] for lead in leads}

    def is_other_contact(name: str, lead: Lead) -> bool:
        stem, number = split_contact(plain_label(name))
        known = index.find(name) is not None or (number is not None and stem in stems)
        return bool(name) and known and plain_label(name) != plain_label(lead.contact)

    return [
        Lead(lead.contact, name) if not lead.cathode and is_other_contact(name, lead) else lead
        for lead, name in zip(leads, against, strict=True)
    ]


def _without_common(leads: list[Lead], names: list[str], stated_referential: bool) -> list[Lead]:
    """A contact that many channels share is their reference, and they are no pairs."""
    pairs = {(plain_label(lead.contact), plain_label(lead.cathode)) for lead in leads if lead.cathode}
    partners: dict[str, set[str]] = defaultdict(set)
    for anode, cathode in pairs:
        partners[anode].add(cathode)
        partners[cathode].add(anode)

    def is_shared(contact: str, count: int) -> bool:
        lone = sum(len(partners[other]) == 1 for other in partners[contact])
        whole = count == len(pairs) and (count > 1 or stated_referential)
        return (
            whole
            or (count > 2 and lone > 2)
            or (count > _GRID_NEIGHBOURS and 2 * lone >= count)
            or (count > _GRID_NEIGHBOURS and 3 * count > len(pairs))
        )

    cathodes, anodes = Counter(pair[1] for pair in pairs), Counter(pair[0] for pair in pairs)
    common = {name for name, count in cathodes.items() if is_shared(name, count) or not name[-1:].isdigit()}
    if any(_is_midline(name) for name in anodes):  # Fz-Cz and Cz-Pz are a scalp chain.
        common -= {name for name in common if _is_midline(name) and cathodes[name] == 1}
    first = {name for name, count in anodes.items() if count > 2 and is_shared(name, count)}
    # In G1-L and G1-R, what follows the dash is part of the name.
    claims = Counter(anode for anode, cathode in pairs if cathode in common)
    repeats = Counter(cathode for anode, cathode in pairs if cathode in common and claims[anode] > 1)
    suffixes = {cathode for cathode, count in repeats.items() if 2 * count > cathodes[cathode]}

    def settled(lead: Lead, name: str) -> Lead:
        left, _, right = name.rpartition("-")
        if not lead.cathode:
            is_itself = plain_label(left) == plain_label(right) and plain_label(right) in common
            return Lead(left, reference=right) if is_itself else lead
        if plain_label(lead.cathode) in suffixes:
            return Lead(name)
        if plain_label(lead.cathode) in common:
            return Lead(lead.contact, reference=lead.cathode)
        if plain_label(lead.contact) in first:
            return Lead(lead.cathode, reference=lead.contact, inverted=True)
        return lead

    return [settled(lead, name) for lead, name in zip(leads, names, strict=True)]


def decide_reference(
    leads: Sequence[Lead],
    labels: Sequence[str],
    against: Sequence[str],
    *,
    sidecar: str,
    stated: str | None,
    notes: list[str],
) -> str:
    """The montage of the intracranial channels: by the user, the labels, channels.tsv or the sidecar, in that order."""
    paired = [label for lead, label in zip(leads, labels, strict=True) if lead.cathode]
    common = sorted({lead.reference for lead in leads if lead.reference})
    against_one = sum(
        bool(lead.reference or _REFERENCE_LABEL.search(label))
        for lead, label in zip(leads, labels, strict=True)
    )
    claims = {}
    if 2 * len(paired) > len(leads):
        claims["the labels"] = "bipolar"
    elif 2 * sum(bool(_AVERAGE_LABEL.search(label)) for label in labels) > len(leads):
        claims["the labels"] = "average"
    elif 2 * against_one > len(leads):
        claims["the labels"] = "referential"
    for text, count in Counter(against).most_common(1):
        if 2 * count > len(leads):
            claims["channels.tsv"] = declared_reference(text)
    claims["the sidecar"] = declared_reference(sidecar)
    claims = {who: kind for who, kind in ({"--reference": stated or ""} | claims).items() if kind}
    source, reference = next(iter(claims.items()), ("", "referential"))
    # Labels often keep the amplifier's reference after the signal has been averaged.
    if source == "the labels" and reference == "referential" and "average" in claims.values():
        source, reference = next(claim for claim in claims.items() if claim[1] == "average")

    decided = f"the montage was taken as {reference}"
    if against_it := [f"{kind} by {who}" for who, kind in claims.items() if kind != reference]:
        hint = "" if stated else " (--reference settles it)"
        notes.append(f"{decided}, following {source}, in conflict with {' and '.join(against_it)}{hint}")
    elif list(claims) == ["the labels"] and reference != "referential":
        notes.append(f"{decided}, from the labels alone")
    elif reference == "bipolar" and not paired and not stated:
        notes.append(f"{decided}, following {source}; the labels name no pairs (--reference overrules it)")
    elif not claims and _WORDS["bipolar"].search(sidecar.lower()):
        notes.append(f"{decided}: the labels name no pairs, and the sidecar's {sidecar!r} does not settle it")
    if common:
        notes.append(
            f"channels that share the reference {listing(common)} are referential, each at its own contact"
        )
    if inverted := [label for lead, label in zip(leads, labels, strict=True) if lead.inverted]:
        notes.append(f"labels name the reference first, so the sign may be inverted: {listing(inverted)}")
    if 0 < len(paired) < len(leads):
        singles = [label for lead, label in zip(leads, labels, strict=True) if not lead.cathode]
        odd, what = (singles, "name no pair") if reference == "bipolar" else (paired, "are bipolar")
        notes.append(f"the montage is mixed: it counts as {reference}, but these {what}: {listing(odd)}")
    return reference
