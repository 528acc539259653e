"""Studies built from IDAES's own unit models. They need the `idaes` extra, and are private."""

import os

import platformdirs

# Importing IDAES creates a folder in the home directory, unless it is told of another.
if (
    "IDAES_DATA" not in os.environ
    and not os.path.isdir(os.path.expanduser("~/.idaes"))
    and os.name != "nt"
):
    os.environ["IDAES_DATA"] = platformdirs.user_cache_dir("procdoe-idaes", ensure_exists=True)
