"""The test problems of the papers, one module each."""
