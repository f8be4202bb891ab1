"""Studies: methods x subjects x folds x seeds, where each cell is an ordinary run."""
