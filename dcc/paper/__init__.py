"""`dcc reproduce`: the experiments of the paper."""
