"""The jobs: check, plan, run, return. This is the only layer that joins the others."""
