"""Physical constants (exact in the SI) and conversions between hhcore's units."""

FARADAY = 96485.33212331001  # C/mol
BOLTZMANN = 0.08617333262145179  # k/q, in mV/K
ZERO_CELSIUS = 273.15  # K

DEFAULT_TEMPERATURE = 6.3  # °C

DENSITY_TO_TOTAL = 1e-5  # times µm²: mS/cm² to µS, µA/cm² to nA, µF/cm² to nF
OHM_CM_TO_MEGOHM_UM = 1e-2
HOLDING_CONDUCTANCE = 1e25  # µS; dominates every other conductance, and so fixes the potential of a node
