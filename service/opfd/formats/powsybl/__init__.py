"""The formats that PowSyBl reads for opfd: CGMES, PSS/E, UCTE-DEF, PowerFactory DGS and XIIDM."""
