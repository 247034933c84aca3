"""The columns of MATPOWER's tables, and what its `idx_*` functions return."""

# ruff: noqa: SIM905

BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN".split()
GEN = (
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN"
).split()
BRANCH = (
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX"
).split()
GENCOST = "MODEL STARTUP SHUTDOWN NCOST COST".split()
BUS_TYPES = "PQ PV REF NONE".split()
COST_MODELS = "PW_LINEAR POLYNOMIAL".split()

CONSTANTS = {
    name: number
    for names in (BUS, GEN, BRANCH, GENCOST, BUS_TYPES, COST_MODELS)
    for number, name in enumerate(names, 1)
}

# The order of the outputs is not that of the columns: later additions to a table come last.
INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES + BUS,
    "idx_gen": GEN[:10] + GEN[21:] + GEN[10:21],
    "idx_brch": BRANCH[:11] + BRANCH[13:19] + BRANCH[11:13] + BRANCH[19:],
    "idx_cost": COST_MODELS + GENCOST,
}
