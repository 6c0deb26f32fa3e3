"""Starting Dask clusters, waiting for their workers, and noticing when one is lost."""
