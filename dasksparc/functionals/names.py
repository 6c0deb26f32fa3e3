"""From a name such as `b3lyp-d3bj`, `gga_x_b88+gga_c_p86` or `pbe0(beta=0.4)` to the parts of a functional."""

import math
import re
from dataclasses import dataclass, replace
from functools import cache

from dasksparc.errors import InputError, suggestion
from dasksparc.functionals import libxc
from dasksparc.functionals.dispersion import MODELS, Dispersion

BUILT_IN = {"pbe": 1, "lda": 0, "lda_pz": 0}  # with their rungs; they need no library
# Each name's parts, and what the dispersion packages call it. Only these names take a dispersion correction: elsewhere
# a suffix may stand for another fit of the functional itself, as in ωB97X-D3.
COMMON = {
    "pbe": ("gga_x_pbe+gga_c_pbe", "pbe"),
    "rpbe": ("gga_x_rpbe+gga_c_pbe", "rpbe"),
    "revpbe": ("gga_x_pbe_r+gga_c_pbe", "revpbe"),
    "pbesol": ("gga_x_pbe_sol+gga_c_pbe_sol", "pbesol"),
    "pw91": ("gga_x_pw91+gga_c_pw91", "pw91"),
    "blyp": ("gga_x_b88+gga_c_lyp", "blyp"),
    "bp86": ("gga_x_b88+gga_c_p86", "bp"),
    "olyp": ("gga_x_optx+gga_c_lyp", "olyp"),
    "scan": ("mgga_x_scan+mgga_c_scan", "scan"),
    "rscan": ("mgga_x_rscan+mgga_c_rscan", "rscan"),
    "r2scan": ("mgga_x_r2scan+mgga_c_r2scan", "r2scan"),
    "tpss": ("mgga_x_tpss+mgga_c_tpss", "tpss"),
    "revtpss": ("mgga_x_revtpss+mgga_c_revtpss", "revtpss"),
    "m06-l": ("mgga_x_m06_l+mgga_c_m06_l", "m06l"),
    "hf": ("hf", "hf"),
    "pbe0": ("hyb_gga_xc_pbeh", "pbe0"),
    "b3lyp": ("hyb_gga_xc_b3lyp", "b3lyp"),
    "b3lyp5": ("hyb_gga_xc_b3lyp5", "b3lyp"),
    "b3pw91": ("hyb_gga_xc_b3pw91", "b3pw91"),
    "bhandhlyp": ("hyb_gga_xc_bhandhlyp", "bhlyp"),
    "hse03": ("hyb_gga_xc_hse03", "hse03"),
    "hse06": ("hyb_gga_xc_hse06", "hse06"),
    "hse-sparc": ("hse_sparc", "hse06"),
    "cam-b3lyp": ("hyb_gga_xc_cam_b3lyp", "camb3lyp"),
    "lc-wpbe": ("hyb_gga_xc_lc_wpbe", "lcwpbe"),
    "tpssh": ("hyb_mgga_xc_tpssh", "tpssh"),
    "r2scan0": ("hyb_mgga_xc_r2scan0", "r2scan0"),
    "pw6b95": ("hyb_mgga_xc_pw6b95", "pw6b95"),
    "m06": ("hyb_mgga_x_m06+mgga_c_m06", "m06"),
    "m06-2x": ("hyb_mgga_x_m06_2x+mgga_c_m06_2x", "m062x"),
    "m05": ("hyb_mgga_x_m05+mgga_c_m05", "m05"),
    "m05-2x": ("hyb_mgga_x_m05_2x+mgga_c_m05_2x", "m052x"),
    "mn15": ("hyb_mgga_x_mn15+mgga_c_mn15", "mn15"),
    "mn15-l": ("mgga_x_mn15_l+mgga_c_mn15_l", "mn15l"),
    "scan0": ("hyb_mgga_x_scan0+mgga_c_scan", "scan0"),
}
# Other programs' names. SVWN is Gaussian's, with the RPA fit that its B3LYP has too.
ALIASES = {
    "pbe1pbe": "pbe0", "pbepbe": "pbe", "bhlyp": "bhandhlyp", "bhhlyp": "bhandhlyp", "hseh1pbe": "hse06", "bp": "bp86",
    "tpsstpss": "tpss", "pw91pw91": "pw91", "b3lypg": "b3lyp", "svwn": "lda_x+lda_c_vwn_rpa",
    "svwn3": "lda_x+lda_c_vwn_rpa", "svwn5": "lda_x+lda_c_vwn", "lsda": "lda_x+lda_c_vwn_rpa",
}
PARTS = {"lda": "lda_x", "slater": "lda_x", "s": "lda_x", "vwn5": "lda_c_vwn", "vwn3": "lda_c_vwn_rpa"}  # in a pair
# Fits that come with their dispersion correction. In all but the first, it takes the place of VV10.
WITH_DISPERSION = {
    ("wb97x", "d3"): "hyb_gga_xc_wb97x_d3",
    **{(name, model): part for model in ("d3bj", "d4") for name, part in
       (("wb97x", "hyb_gga_xc_wb97x_v"), ("wb97m", "hyb_mgga_xc_wb97m_v"), ("b97m", "mgga_xc_b97m_v"))},
}
SPARC_HSE = {"beta": 0.25, "omega_hf": 0.1587, "omega_pbe": 0.1587}
# What is known by its name to need more than libxc evaluates.
LACKING = {
    r"vdw|vv10|97[xm]_v$": "non-local correlation",
    r"(^|_)(b2\w*plyp|mpw2plyp|(rev)?d[so]d|pwpb95|xyg)|_(qi)?dh$": "a double hybrid's perturbation theory",
    r"3c$": "the corrections of a composite method",
    r"(_d3?|b97x?d|cf22d)$": "a dispersion correction of its own",
}

Parameters = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Part:
    name: str  # in libxc
    parameters: Parameters = ()
    weight: float = 1.0


@dataclass(frozen=True)
class Functional:
    name: str  # without the dispersion correction
    rung: int  # as `libxc.rung`
    parts: tuple[Part, ...] = ()  # none if it is built in, or Hartree-Fock
    exact_exchange: tuple[float, float, float] = (0.0, 0.0, 0.0)  # α, β and ω of (α + β erfc ωr) / r
    dispersion: Dispersion | None = None

    @property
    def hybrid(self) -> bool:
        return any(self.exact_exchange[:2])

    @property
    def meta(self) -> bool:
        return self.rung == 2

    @property
    def has_poles(self) -> bool:
        """Whether ∂e/∂τ has any, as in every meta-GGA but SCAN's kin."""
        return not all(libxc.takes_any_tau(part.name) for part in self.parts if libxc.rung(part.name) == 2)

    @property
    def lacks(self) -> str | None:
        """Exchange or correlation, if it is only the other half of a functional. Hartree-Fock is whole."""
        kinds = {libxc.component(part.name, 1, part.parameters).kind for part in self.parts}
        if kinds == {libxc.EXCHANGE}:
            return "correlation"
        return "exchange" if kinds == {libxc.CORRELATION} and not self.hybrid else None

    @property
    def potentials(self) -> str:
        """The functional whose pseudopotentials are commonly used with it."""
        return "pbe" if self.rung or self.hybrid else "lda"


@cache
def functional(xc: str) -> Functional:
    """Raises InputError for a name that is unknown, or that needs what dasksparc lacks."""
    text = re.sub(r"\s", "", xc.lower()).replace("ω", "w")
    text = re.sub(r"(?<=[-_])g?d3(?:[-_(]?(bj)\)?|[-_(]?(?:0|zero)\)?)?[-_]?(atm)?$", r"d3\1\2", text)
    suffix = re.fullmatch(rf"(.+?)[-_]({'|'.join(MODELS)})", text)
    if not suffix:
        return _without_dispersion(text)
    if part := WITH_DISPERSION.get((suffix[1], suffix[2])):
        (dispersion := Dispersion(suffix[2], suffix[1])).damping()
        return Functional(text, libxc.rung(part), (Part(part),), libxc.component(part).exact_exchange, dispersion)
    if own := [f"{name}-{model}" for name, model in WITH_DISPERSION if name == suffix[1]]:
        raise InputError(f"{suffix[1]} has no fit with -{suffix[2]}. Give {' or '.join(own)}.")
    whole = _without_dispersion(suffix[1])
    parts = "+".join(part.name for part in whole.parts)
    known = COMMON.get(whole.name.split("(")[0]) or next((row for row in COMMON.values() if row[0] == parts), None)
    if not known:
        raise InputError(f"dasksparc has no dispersion parameters for {suffix[1]}, only for {', '.join(COMMON)}.")
    dispersion = Dispersion(suffix[2], known[1])
    dispersion.damping()
    return replace(whole, dispersion=dispersion)


def _usual(name: str) -> str:
    """Our spelling of a common name, or the parts that an alias stands for."""
    bare = re.sub("[-_]", "", name)
    return ALIASES.get(bare) or next((key for key in COMMON if key.replace("-", "") == bare), name)


def _without_dispersion(text: str) -> Functional:
    name, bracket, rest = text.partition("(")
    if (text := (name := _usual(name)) + bracket + rest) in BUILT_IN:
        return Functional(text, BUILT_IN[text])
    known = COMMON[name][0] if name in COMMON else "+".join(_halves(name)) or name
    if bracket and "+" in known and known != name:
        raise InputError(f"{name} has two parts. Write {known}, with each part's parameters after it.")
    spelt = known + bracket + rest
    pieces = [_piece(piece) for piece in re.split(r"[+,](?![^(]*\))", spelt)]
    if len(pieces) > 2:
        raise InputError("A functional is one name, or an exchange and a correlation functional as X+C.")
    if pieces[0][0] == "hse_sparc" and len(pieces) == 1:
        return _sparc_hse(text, pieces[0][1])
    kinds = [libxc.EXCHANGE, libxc.CORRELATION] if len(pieces) == 2 else [None]
    parts, exact = [], (0.0, 0.0, 0.0)
    for (word, parameters), kind in zip(pieces, kinds, strict=True):
        if word == "hf" and kind != libxc.CORRELATION and not parameters:
            exact = (1.0, 0.0, 0.0)
            continue
        parts.append(Part(_in_libxc(word if kind is None else PARTS.get(word, word), kind), parameters))
        component = libxc.component(parts[-1].name, 1, parameters)
        _check(component, kind)
        exact = component.exact_exchange if any(component.exact_exchange) else exact
    return _checked(Functional(text, max((libxc.rung(part.name) for part in parts), default=0), tuple(parts), exact))


def _piece(text: str) -> tuple[str, Parameters]:
    if match := re.fullmatch(r"([\w-]+)(?:\((\w+=[^,=()]+(?:,\w+=[^,=()]+)*)\))?", text):
        pairs = [pair.split("=") for pair in match[2].split(",")] if match[2] else []
        try:
            parameters = tuple((key.lstrip("_"), float(value)) for key, value in pairs)
            if all(math.isfinite(value) for _, value in parameters):
                return match[1].replace("-", "_"), parameters
        except ValueError:
            pass
    raise InputError(f"{text!r} is not the name of a functional. Write one as 'pbe', 'b3lyp-d3bj' or 'pbe0(beta=0.4)'.")


def _in_libxc(word: str, kind: int | None) -> str:
    """The family may be left out of a name, if that leaves no doubt."""
    for pattern, need in LACKING.items():
        if re.search(pattern, word):
            raise _refusal(word, need)
    if word in libxc.numbers():
        return word
    found = _of_role(word, {libxc.EXCHANGE: "x", libxc.CORRELATION: "c", None: "xc"}[kind])
    if len(found) > 1:
        raise InputError(f"{word} may be {' or '.join(found)}. Give the whole name.")
    if not found:
        fitting = [name for name in libxc.numbers() if kind is not None or "_xc_" in name]
        raise InputError(f"There is no functional {word!r}.{suggestion(word, [*BUILT_IN, *COMMON, *fitting])} "
                         "Give a name such as 'pbe', 'r2scan' or 'b3lyp-d3bj', or one of libxc's, or two as X+C.")
    return found[0]


def _of_role(word: str, role: str) -> list[str]:
    return [name for name in libxc.numbers() if re.fullmatch(rf"(hyb_)?(lda|m?gga)_{role}_{re.escape(word)}", name)]


def _halves(name: str) -> list[str]:
    """The exchange and the correlation of a functional that libxc has only as two parts of its name, as M11-L."""
    exchange, correlation, whole = (_of_role(name.replace("-", "_"), role) for role in ("x", "c", "xc"))
    pair = exchange + correlation if len(exchange) == len(correlation) == 1 and not whole else []
    return pair if len(set(map(libxc.rung, pair))) == 1 else []


def _check(component: libxc.Component, kind: int | None) -> None:
    name, flags = component.name, component.flags
    needs = {
        "non-local correlation": flags & libxc.NON_LOCAL,
        "the density's Laplacian": flags & libxc.NEEDS_LAPLACIAN,
        "exact exchange with Yukawa screening": flags & libxc.YUKAWA,
        "a potential that has no energy": not flags & libxc.HAS_ENERGY,
        "electrons in fewer than three dimensions": not flags & libxc.THREE_DIMENSIONS,
        "orbital-free DFT": component.kind == libxc.KINETIC,
    }
    for need, needed in needs.items():
        if needed:
            raise _refusal(name, need)
    if kind not in (None, component.kind):
        raise InputError(f"{name} is not {'a correlation' if kind else 'an exchange'} functional. Write a pair as X+C.")


def _checked(whole: Functional) -> Functional:
    alpha, beta, omega = whole.exact_exchange
    if min(alpha, alpha + beta) < -1e-12 or omega < 0:
        raise InputError(f"{whole.name} has a negative share or range of exact exchange. Choose another functional.")
    return whole


def _sparc_hse(name: str, parameters: Parameters) -> Functional:
    """It starts from PBE's exchange, where libxc's HSE starts from the model hole's without screening."""
    if len(values := SPARC_HSE | dict(parameters)) > len(SPARC_HSE):
        raise InputError(f"hse-sparc has only the parameters {', '.join(SPARC_HSE)}.")
    screened = Part("gga_x_wpbeh", (("omega", values["omega_pbe"]),), -values["beta"])
    parts = Part("gga_x_pbe"), screened, Part("gga_c_pbe")
    return _checked(Functional(name, 1, parts, (0.0, values["beta"], values["omega_hf"])))


def _refusal(name: str, need: str) -> InputError:
    return InputError(f"{name} needs {need}, which dasksparc lacks. Choose another functional, such as 'pbe-d3bj'.")
