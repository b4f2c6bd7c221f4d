"""The roles that solve a problem for many sites. They need numpy, scipy and Clarabel."""
