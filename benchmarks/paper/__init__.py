"""The studies of Ghosh and Suryanarayana's paper on SPARC for isolated clusters, §4 and appendix A."""
