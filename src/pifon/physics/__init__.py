"""Constants and equations, in SI units with time dependence exp(+iωt)."""
