"""Starting clusters, and guarding a run against what befalls their workers."""
