"""Real-space Kohn-Sham DFT for molecules and clusters, on Dask."""
