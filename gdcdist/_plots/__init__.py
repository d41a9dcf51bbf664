"""The drawing behind gdcdist.plots."""
