"""The conventions that HDF5 files follow, one module for each."""
