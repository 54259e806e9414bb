"""Which program wrote an Interfile header, and what it means by a start angle. docs/spect-files.md has the sources."""

from __future__ import annotations

import re
from dataclasses import replace

from fem_inverse.io.nuclear.header import Header
from fem_inverse.io.nuclear.raw import Orbit, Reading, apart

# The name in messages, φ at a start angle of 0, and whether φ rises with it. None is the direction of rotation.
WRITERS: dict[str, tuple[str, float, int | None]] = {
    "stir": ("STIR", 0, 1),
    "simind": ("SIMIND", 180, 1),
    "gate": ("GATE", 180, None),
    "medcon": ("MedCon", 180, -1),
    "standard": ("the Interfile standard", 180, None),
}
_FIRST = "first projection angle in data set"


def named_writer(header: Header) -> str | None:
    """MedCon is last, since it keeps the angles, and the name, of another program's Interfile."""
    system = header.text("originating system").casefold()
    if named := re.search(r"simind|(?<![a-z])(gate|stir)(?![a-z])", system):
        return named[0]
    if header.word("data description") == "gatesimulation" or header.has(";head x dimension (cm)"):
        return "gate"
    if "medcon" in header.word("conversion program") + system:
        return "medcon"
    return "stir" if header.word("version of keys").startswith("stir") else None


def _writer(header: Header) -> tuple[str, bool]:
    """The likeliest writer, and whether it is beyond doubt."""
    named, suffix = named_writer(header), header.path.suffix.lower() == ".hs"
    number_format = header.word("number format")
    if named == "simind" and suffix and number_format == "float":
        return "stir", False  # converters for STIR turn the angle and keep the name
    if named:
        return named, True
    # STIR seldom gives its name. It writes the orbit, and plain floats, but not all that the standard asks for.
    orbit, labelled = header.has("orbit"), header.word("matrix axis label [1]") == "bincoordinate"
    foreign = header.has("total number of images") or number_format in ("shortfloat", "longfloat")
    signs = labelled or (orbit and not foreign) or (suffix and (orbit or number_format == "float"))
    if header.has(_FIRST) or not signs:
        return "standard", False
    return "stir", orbit and (suffix or labelled) and not (foreign or header.has("originating system"))


def _started(orbits: list[Orbit], angles: list[float], writer: str) -> list[Orbit]:
    _, zero, sense = WRITERS[writer]
    # One start angle repeated for every head does not say where the others stand.
    angles = angles[:1] if len(set(angles)) == 1 else angles
    placed = [
        replace(orbit, start=(zero + (sense or orbit.sign or -1) * angle) % 360)
        for orbit, angle in zip(orbits, angles, strict=False)
    ]
    return placed + orbits[len(placed) :]


def readings(header: Header, orbits: list[Orbit], told: str | None) -> list[Reading]:
    """The orbits with their start angles, in each way that the header can be meant. The likeliest is first."""
    writer, certain = (told, True) if told else _writer(header)
    starts, firsts = header.numbers("start angle"), header.numbers(_FIRST)
    if not (starts or firsts):
        return [Reading(orbits)]

    def reading(angles: list[float], rule: str, doubt: str, flags: str = "--start-angle") -> Reading:
        placed = _started(orbits, angles, rule)
        where = f"The first view was put at {placed[0].start:g}°, where 0° is behind the patient. If not, give {flags}."
        return Reading(placed, f"{doubt} {where}" if doubt else "")

    def unknown(rule: str) -> Reading:
        doubt = f"The header does not tell whose start angles it has. They were read as in {WRITERS[rule][0]}."
        return reading(starts, rule, doubt, "--writer or --start-angle")

    if not starts:
        return [reading(firsts, "standard", f"The header has no start angle, so its '{_FIRST}' was used.")]
    pairs = zip(_started(orbits, starts, writer), _started(orbits, firsts, "standard"), strict=True)
    differ = any(a.start is not None and b.start is not None and apart(a.start, b.start) > 0.5 for a, b in pairs)
    # Most writers only copy one key to the other.
    if differ and any(apart(a, b) > 0.5 for a, b in zip(starts, firsts, strict=False)):
        clash = f"The header's 'start angle' ({starts[0]:g}°) and '{_FIRST}' ({firsts[0]:g}°) disagree"
        both = [
            reading(firsts, "standard", f"{clash}, and the second was used."),
            reading(starts, writer, f"{clash}, and the first was used."),
        ]
        return both if writer in ("standard", "gate") else both[::-1]
    if not certain:
        usual, *others = (unknown(rule) for rule in dict.fromkeys([writer, *WRITERS]))
        # Of two that fit equally well, the one that turns the patient less comes first.
        return [usual, *sorted(others, key=lambda each: apart(each.orbits[0].start or 0, usual.orbits[0].start or 0))]
    if writer == "gate":
        doubt = "GATE does not record where its first head stood, nor how the phantom lay; --axes reverses the frames."
        return [reading(starts, writer, doubt)]
    if writer == "simind" and starts[0] % 180 and not told:
        return [
            reading(starts, rule, "The sign of SIMIND's start angle is unconfirmed.") for rule in (writer, "medcon")
        ]
    return [reading(starts, writer, "")]
