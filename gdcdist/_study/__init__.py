"""A whole study: from a dataset to checked loci and a report, with safeguards from the data."""
