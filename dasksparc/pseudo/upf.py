"""Quantum ESPRESSO's unified format, versions 1 and 2, for norm-conserving potentials.

Energies are in Ry, the mesh is often logarithmic, and the file stores r β with a matrix D that need not be diagonal.
Real files are seldom well-formed XML, so sections are found by their tags.
"""

import re
from dataclasses import dataclass

import numpy as np
from ase.data import atomic_numbers

from dasksparc.pseudo.potential import Pseudopotential
from dasksparc.pseudo.radial import even_limit, resample
from dasksparc.pseudo.tables import assemble, check_size, damaged, truncated, unsupported
from dasksparc.text import number

_STEP = 0.01  # Bohr, for files on another kind of mesh
_REACH = 10.0  # Bohr; Quantum ESPRESSO too takes the potential as Coulombic from here, where tables turn to noise
_FUNCTIONALS = {
    "PBE": "pbe", "SLA PW PBX PBC": "pbe", "SLA PW PBE PBE": "pbe",
    "PW": "lda", "SLA PW": "lda",
    "PZ": "lda_pz", "LDA": "lda_pz", "SLA PZ": "lda_pz",
}  # fmt: skip
_KINDS = {"US": "an ultrasoft potential", "USPP": "an ultrasoft potential", "PAW": "a PAW data set"}


@dataclass(frozen=True)
class _Header:
    element: str
    valence: float
    xc: str
    has_core: bool
    points: int
    projectors: int


class _Document:
    def __init__(self, text: str, name: str) -> None:
        self.name = name
        # The opening section is free text, which may quote any tag.
        info = re.search(r"</PP_INFO\s*>", text, re.IGNORECASE)
        self.comments = text[: info.end()] if info else ""
        self.text = re.sub(r"<!--.*?-->", "", text[len(self.comments) :], flags=re.DOTALL)

    def has(self, tag: str) -> bool:
        return re.search(rf"<{tag}[\s>./]", self.text, re.IGNORECASE) is not None

    def sections(self, tag: str) -> list[tuple[dict[str, str], str]]:
        """The attributes and the body of each section with this tag."""
        found = []
        for match in re.finditer(rf"""<({tag})(\s(?:[^<>"']|"[^"]*"|'[^']*')*)?>""", self.text, re.IGNORECASE):
            inside = match[2] or ""
            pairs = re.findall(r"""(\w+)\s*=\s*(["'])(.*?)\2""", inside, re.DOTALL)
            body = ""
            if not inside.endswith("/"):
                end = re.compile(rf"</{re.escape(match[1])}\s*>", re.IGNORECASE).search(self.text, match.end())
                if not end:
                    raise truncated(self.name, match[1])
                body = self.text[match.end() : end.start()]
            found.append(({key.lower(): value.strip() for key, _, value in pairs}, body))
        return found

    def section(self, tag: str) -> tuple[dict[str, str], str]:
        found = self.sections(tag)
        if len(found) != 1:
            raise damaged(self.name, f"it has {tag} twice" if found else f"it is truncated, or lacks {tag}")
        return found[0]

    def numbers(self, body: str, count: int, what: str) -> np.ndarray:
        words = body.split()
        if len(words) != count:
            raise damaged(self.name, f"{what} has {len(words)} numbers instead of {count}")
        try:
            values = np.array(words, dtype=float)
            if not np.isfinite(values).all() or "_" in body:
                raise ValueError
        except ValueError:
            values = np.array([self.real(word.rstrip(","), what) for word in words])
        check_size(self.name, values)
        return values

    def table(self, tag: str, count: int) -> np.ndarray:
        return self.numbers(self.section(tag)[1], count, tag)

    def real(self, word: str, what: str) -> float:
        try:
            return number(word)
        except ValueError as error:
            raise damaged(self.name, f"in {what}, {error}") from None

    def count(self, word: str, what: str) -> int:
        if not re.fullmatch(r"\d{1,7}", word, re.ASCII):
            raise damaged(self.name, f"{what} should be a whole number, not {word!r}")
        return int(word)

    def flag(self, word: str, what: str) -> bool:
        plain = word.strip(".").lower()
        if plain not in ("t", "true", "f", "false"):
            raise damaged(self.name, f"{what} should be T or F, not {word!r}")
        return plain[0] == "t"


def upf_element(text: str) -> str | None:
    try:
        return _symbol(_fields(_Document(text, "")).get("element", ""))
    except ValueError:
        return None


def parse_upf(text: str, name: str, source: bytes) -> Pseudopotential:
    document = _Document(text, name)
    second_version = re.search(r"<UPF\s", text[:16384], re.IGNORECASE) is not None
    if second_version and not re.search(r"</UPF\s*>", text, re.IGNORECASE):
        raise truncated(name, "the middle, without </UPF>")
    header = _header(document)
    if not second_version:
        document.section("PP_RHOATOM")  # unused, but it comes last
    radii = document.table("PP_R", header.points)
    if len(radii) < 10 or radii[0] < 0 or radii[-1] < 1 or np.diff(radii).min() <= 1e-14:
        raise damaged(name, "PP_R is not a mesh of rising radii")
    local = document.table("PP_LOCAL", header.points) / 2
    core = document.table("PP_NLCC", header.points) if header.has_core else np.zeros(header.points)
    channels, betas, coupling = (_nonlocal_v2 if second_version else _nonlocal_v1)(document, header)
    if max(channels, default=0) > 3:
        raise unsupported(name, f"a potential with projectors beyond f (l = {max(channels)})")
    if not np.allclose(coupling, coupling.T) or coupling[np.not_equal.outer(channels, channels)].any():
        raise damaged(name, "PP_DIJ is not symmetric, or couples different angular momenta")
    step, (local, core), betas = _on_uniform_mesh(radii, np.array([local, core]), betas)
    return assemble(
        element=header.element,
        valence=header.valence,
        step=step,
        local=local,
        projectors=_diagonal_form(channels, betas, coupling / 2, step),
        core_density=core,
        xc=header.xc,
        comments=document.comments,
        name=name,
        source=source,
    )


def _fields(document: _Document) -> dict[str, str]:
    """The header under version 2's names. Version 1 has a fixed order of lines instead."""
    attributes, body = document.section("PP_HEADER")
    if attributes:
        return attributes
    lines = [line.split() for line in body.split("\n") if line.strip()]
    if len(lines) < 11 or len(lines[10]) < 2:
        raise damaged(document.name, "PP_HEADER lacks some of its lines")
    places = {"element": 1, "pseudo_type": 2, "core_correction": 3, "z_valence": 5, "mesh_size": 9}
    fields = {key: lines[line][0] for key, line in places.items()}
    functional = [word for word in lines[4][:4] if not word.lower().startswith(("exchange", "functional"))]
    return fields | {"functional": " ".join(functional), "number_of_proj": lines[10][1]}


def _header(document: _Document) -> _Header:
    fields, name = _fields(document), document.name

    def says(key: str) -> bool:
        return document.flag(fields.get(key, "F"), key)

    kind = fields.get("pseudo_type", "").upper()
    if says("is_paw"):
        kind = "PAW"
    elif says("is_ultrasoft") and kind != "PAW":
        kind = "US"
    if kind in _KINDS:
        raise unsupported(name, _KINDS[kind])
    if kind == "1/R" or says("is_coulomb"):
        raise unsupported(name, "a bare Coulomb potential")
    if says("has_so") or _v1_spin_orbit(document):
        raise unsupported(name, "a spin-orbit (fully relativistic) potential")
    for key in ("element", "z_valence", "functional", "core_correction", "mesh_size", "number_of_proj"):
        if key not in fields:
            raise damaged(name, f"PP_HEADER lacks {key}")
    if kind not in ("NC", "SL"):
        raise unsupported(name, f"a potential of the unknown type {kind!r}")
    projectors = document.count(fields["number_of_proj"], "number_of_proj")
    if not projectors and document.has("PP_VNL") and fields.get("l_max", "0") not in ("0", "-1"):
        raise unsupported(name, "a semilocal potential without Kleinman-Bylander projectors")
    element = _symbol(fields["element"])
    if element is None:
        raise damaged(name, f"{fields['element']!r} is not an element")
    words = [word for word in re.split(r"[\s+-]+", fields["functional"].upper()) if word not in ("", "NOGX", "NOGC")]
    if words[:2] in (["SLA", "PZ"], ["SLA", "PW"]) and words[2:] == words[1:2]:
        words.pop()  # the short name, repeated after the parts
    return _Header(
        element=element,
        valence=document.real(fields["z_valence"], "z_valence"),
        xc=_FUNCTIONALS.get(" ".join(words), " ".join(words)),
        has_core=says("core_correction"),
        points=document.count(fields["mesh_size"], "mesh_size"),
        projectors=projectors,
    )


def _symbol(word: str) -> str | None:
    symbol = word.strip().capitalize()
    return symbol if atomic_numbers.get(symbol) else None


def _v1_spin_orbit(document: _Document) -> bool:
    """Version 1 gives j in PP_ADDINFO: as the fourth of an orbital's five words, and zero if there is none."""
    rows = [line.split() for _, body in document.sections("PP_ADDINFO") for line in body.split("\n")]
    return any(document.real(row[3], "PP_ADDINFO") for row in rows if len(row) == 5)


def _betas(document: _Document, header: _Header, tag: str) -> list[tuple[dict[str, str], str]]:
    # Some files without projectors carry an empty one all the same.
    sections = document.sections(tag) if header.projectors else []
    if len(sections) != header.projectors:
        raise damaged(document.name, f"it has {len(sections)} projectors, but its header says {header.projectors}")
    return sections


def _nonlocal_v2(document: _Document, header: _Header) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Each projector's l, their r β (projectors, points), and D in Ry."""
    sections, count = _betas(document, header, r"PP_BETA\.\d+"), header.projectors
    channels, betas, ends = [], np.zeros((count, header.points)), [0]
    for beta, (attributes, body) in zip(betas, sections, strict=True):
        channels.append(document.count(attributes.get("angular_momentum", ""), "a projector's angular_momentum"))
        size = min(document.count(attributes.get("size", str(header.points)), "a projector's size"), header.points)
        beta[:size] = document.numbers(body, size, "PP_BETA")
        ends.append(document.count(attributes.get("cutoff_radius_index", "0"), "cutoff_radius_index") or size)
    betas[:, max(ends) :] = 0  # beyond the last cut-off the format leaves the entries undefined
    coupling = document.table("PP_DIJ", count**2) if count else np.zeros(0)
    return channels, betas, coupling.reshape(count, count)


def _nonlocal_v1(document: _Document, header: _Header) -> tuple[list[int], np.ndarray, np.ndarray]:
    sections, count = _betas(document, header, "PP_BETA"), header.projectors
    channels, betas, coupling = [], np.zeros((count, header.points)), np.zeros((count, count))
    for beta, (_, body) in zip(betas, sections, strict=True):
        lines = [line.split() for line in body.split("\n") if line.strip()]
        if len(lines) < 3 or len(lines[0]) < 2:
            raise damaged(document.name, "a PP_BETA lacks its heading")
        channels.append(document.count(lines[0][1], "a projector's l"))
        size = min(document.count(lines[1][0], "a projector's size"), header.points)
        words = [word for line in lines[2:] for word in line]  # radii and a label may follow the table
        beta[:size] = document.numbers(" ".join(words[:size]), size, "PP_BETA")
    if count:
        lines = [line.split() for line in document.section("PP_DIJ")[1].split("\n") if line.strip()]
        if not lines or document.count(lines[0][0], "the size of PP_DIJ") != len(lines) - 1:
            raise damaged(document.name, "PP_DIJ does not have as many entries as it says")
        for words in lines[1:]:
            indices = [document.count(word, "an index in PP_DIJ") - 1 for word in words[:2]]
            if len(words) < 3 or not all(0 <= index < count for index in indices):
                raise damaged(document.name, f"{' '.join(words)!r} is not an entry of PP_DIJ")
            i, j = indices
            coupling[i, j] = coupling[j, i] = document.numbers(words[2], 1, "PP_DIJ")[0]
    return channels, betas, coupling


def _on_uniform_mesh(radii: np.ndarray, even: np.ndarray, betas: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The step, and on that mesh the `even` functions of r and the projectors' r β."""
    ends = [radii[min(np.flatnonzero(beta).max(initial=0) + 1, len(radii) - 1)] for beta in betas]
    reach = min(radii[-1], _REACH)
    step = round(float(radii[-1]) / (len(radii) - 1), 12)
    if step < 0.025 and np.abs(radii - step * np.arange(len(radii))).max() < 0.01 * step:
        points = int(reach / step + 1e-3) + 1
        return step, even[:, :points], betas[:, :points]
    mesh = _STEP * np.arange(int(reach / _STEP) + 1)
    even, betas = resample(radii, even, mesh), resample(radii, betas, mesh)
    # The first points of a logarithmic mesh lie too close together to extrapolate from.
    even[:, 0], betas[:, 0] = [even_limit(function) for function in even], 0
    for beta, end in zip(betas, ends, strict=True):
        beta[mesh >= end] = 0
    return _STEP, even, betas


def _diagonal_form(
    channels: list[int], betas: np.ndarray, coupling: np.ndarray, step: float
) -> list[tuple[int, float, np.ndarray]]:
    """Σ D_ij |β_i⟩⟨β_j| as Σ γ |β⟩⟨β| with projectors of unit norm."""
    projectors = []
    for l in sorted(set(channels)):
        members = np.flatnonzero(np.equal(channels, l))
        block, tables = coupling[np.ix_(members, members)], betas[members]
        energies = block.diagonal()
        if (block - np.diag(energies)).any():
            energies, vectors = np.linalg.eigh(block)
            tables = vectors.T @ tables
        for energy, table in zip(energies, tables, strict=True):
            if norm := step * table @ table:
                projectors.append((l, float(energy * norm), table / np.sqrt(norm)))
    return projectors
