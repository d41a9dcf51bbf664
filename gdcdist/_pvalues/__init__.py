"""The null distribution of the statistic. Kernels work with -ln p; callers get -log10 p."""
