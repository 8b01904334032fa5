"""One file for each rule that can shed load. ``strategies`` says which of them each strategy uses."""
