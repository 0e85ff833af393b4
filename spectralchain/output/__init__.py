"""From a finished run to models, particle subsets, plots and the report."""
