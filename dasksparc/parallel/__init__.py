"""Who holds which chunk: clusters, layouts, halos, reductions and recovery."""
