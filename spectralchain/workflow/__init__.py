"""The stages of a run, which connect the readers, the numerical core and the run folder."""
