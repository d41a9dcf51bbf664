"""Meta-analysis: read cohorts' results, match their variants, look for mistakes, and pool."""
