"""Bytes and Zarr arrays, on disk and in object stores."""
