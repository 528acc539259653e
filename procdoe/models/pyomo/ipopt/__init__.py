"""Pyomo solvers on the IPOPT inside CasADi, so that IDAES and parmest run on pip alone."""
