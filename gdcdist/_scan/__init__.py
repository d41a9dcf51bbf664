"""The scans: datasets in, lazy datasets out."""
