"""The names that MATPOWER gives its columns, counted from 1, in the order its idx_ functions return them."""


def numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


BUS = numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
BUS_TYPES = numbered("PQ PV REF NONE")
BRANCH = (
    numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | numbered("ANGMIN ANGMAX", first=12)
    | numbered("MU_ANGMIN MU_ANGMAX", first=20)
)
GEN = (
    numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", first=11)
)
INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": numbered("PW_LINEAR POLYNOMIAL") | numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
