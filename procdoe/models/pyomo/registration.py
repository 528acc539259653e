"""Making IPOPT available to Pyomo and IDAES where no executable is installed."""

import logging


def register_ipopt() -> bool:
    """Let Pyomo's solvers "ipopt" and "ipopt_v2" run on the IPOPT inside CasADi.

    Call it after importing IDAES and before `initialize()`. If Pyomo finds an ipopt executable,
    that stays in charge and False is returned. The name "procdoe.ipopt" is registered either way.
    """
    import pyomo.environ as pyo
    from pyomo.common import Executable

    from procdoe.models.pyomo.solver import CasadiIpopt

    Executable("ipopt").rehash()
    installed = Executable("ipopt").available()
    logger = logging.getLogger("pyomo.common.factory")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        for name in ["procdoe.ipopt"] + ([] if installed else ["ipopt", "ipopt_v2"]):
            pyo.SolverFactory.unregister(name)
            pyo.SolverFactory.register(name, doc="IPOPT as shipped with CasADi")(CasadiIpopt)
    finally:
        logger.disabled = was_disabled
    return not installed
