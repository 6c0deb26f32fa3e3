"""SPARC's keywords, sorted by what becomes of them. docs/inputs.md has the same tables."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


HONOURED = _names("""
    BC BOUNDARY_CONDITION CELL LATVEC LATVEC_SCALE FD_GRID MESH_SPACING ECUT FD_ORDER KPOINT_GRID KPOINT_SHIFT
    EXCHANGE_CORRELATION SPIN_TYP NET_CHARGE ELEC_TEMP_TYPE ELEC_TEMP SMEARING BETA NSTATES MAXIT_SCF MINIT_SCF
    TOL_SCF SCF_ENERGY_ACC SCF_FORCE_ACC ACCURACY TOL_PSEUDOCHARGE REFERENCE_CUTOFF REFERENCE_CUTOFF_FAC
    RELAX_FLAG RELAX_METHOD RELAX_NITER TOL_RELAX RESTART_FLAG
    MD_FLAG MD_METHOD MD_NSTEP MD_TIMESTEP ION_TEMP ION_TEMP_END ION_ELEC_EQT ION_VEL_DSTR_RAND
""")

# Refused unless zero.
LACKING = {
    "D3_FLAG": "the DFT-D3 dispersion correction",
    "HUBBARD_FLAG": "the Hubbard correction (DFT+U)",
    "MLFF_FLAG": "a machine-learned force field (MLFF)",
    "SQ_FLAG": "the spectral quadrature (SQ) method",
    "SQ_AMBIENT_FLAG": "the spectral quadrature (SQ) method",
    "SQ_HIGHT_FLAG": "the spectral quadrature (SQ) method",
    "OFDFT_FLAG": "orbital-free DFT (OFDFT)",
    "BAND_STRUCTURE": "a band structure",
    "TWIST_ANGLE": "helical symmetry (Cyclix)",
    "SOCKET_FLAG": "control through a socket",
}

# SPARC's own solver, parallel layout and output, and the parameters of features that a flag above switches on.
IGNORED = _names("""
    CHEB_DEGREE CHEFSI_OPTMZ CHEFSI_BOUND_FLAG RHO_TRIGGER NUM_CHEFSI TOL_LANCZOS STANDARD_EIGEN FIX_RAND
    MIXING_VARIABLE MIXING_HISTORY MIXING_PARAMETER MIXING_PARAMETER_SIMPLE MIXING_PARAMETER_MAG
    MIXING_PARAMETER_SIMPLE_MAG MIXING_PRECOND MIXING_PRECOND_MAG PULAY_FREQUENCY PULAY_RESTART TOL_PRECOND TOL_KERKER
    POISSON_SOLVER TOL_POISSON MAXIT_POISSON READ_INIT_DENS INPUT_DENS_FILE
    OUTPUT_FILE VERBOSITY TWTIME CALC_STRESS CALC_PRES
    NLCG_SIGMA L_HISTORY L_FINIT_STP L_MAXMOV L_AUTOSCALE L_LINEOPT L_ICURV FIRE_DT FIRE_MASS FIRE_MAXMOV
    TOL_RELAX_CELL RELAX_PRESSURE RELAX_MAXDILAT ION_VEL_DSTR QMASS TARGET_PRESSURE
    TOL_FOCK MAXIT_FOCK MINIT_FOCK TOL_SCF_INIT D3_RTHR D3_CN_THR TOL_OFDFT OFDFT_LAMBDA KPT_PATHS KPT_PER_LINE
""")
IGNORED_FAMILIES = ("NP_", "EIG_", "PRINT_", "PRECOND_", "EXX_", "NPT_", "MLFF_", "SQ_", "SOCKET_")

ION = _names("ATOM_TYPE N_TYPE_ATOM PSEUDO_POT ATOMIC_MASS COORD COORD_FRAC RELAX SPIN HUBBARD U_ATOM_TYPE U_VAL")
INPT = HONOURED | IGNORED | frozenset(LACKING)

FUNCTIONALS = {"GGA_PBE": "pbe", "LDA_PW": "lda", "LDA_PZ": "lda_pz"}
LACKING_FUNCTIONALS = {
    **dict.fromkeys(("GGA_RPBE", "GGA_PBESOL"), "a GGA other than PBE"),
    **dict.fromkeys(("PBE0", "HSE"), "a hybrid functional"),
    **dict.fromkeys(("SCAN", "RSCAN", "R2SCAN"), "a meta-GGA functional"),
    **dict.fromkeys(("VDWDF1", "VDWDF2"), "a van der Waals (dispersion) functional"),
    "HF": "Hartree-Fock exact exchange",
}
