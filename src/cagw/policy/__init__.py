"""The pvlist, the access file and CALC. No I/O."""
